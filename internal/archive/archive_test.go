package archive_test

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

var oneFlow = CaptureOf(0, NewFlows(1)...)

// verified demands a whole chain from first to last in the folders.
func verified(t *testing.T, anchors []*x509.Certificate, first, last uint64, dirs ...string) (*audit.Report, string) {
	t.Helper()
	report, text := Verify(t, &audit.Options{Anchors: anchors, First: manifest.Link{Position: first}, Last: manifest.Link{Position: last}}, dirs...)
	if !report.OK {
		t.Fatal(text)
	}
	return report, text
}

func TestTheChainGoesOnAcrossRestartsKeysAndMoves(t *testing.T) {
	id, newer := Identity(t, "old"), Identity(t, "new")
	dir, files := Chain(t, id, 2)
	MeterFolder(t, archive.Config{Dir: dir, Signer: Signer(newer), Compression: filewriter.Gzip}, oneFlow)
	Must(t, os.Remove(filepath.Join(dir, ".chain.json")))
	MeterFolder(t, archive.Config{Dir: dir, Signer: Signer(id)}, oneFlow)
	moved := t.TempDir()
	for _, path := range FlowFiles(t, dir) {
		MoveSigned(t, path, filepath.Join(moved, filepath.Base(path)))
	}
	MeterFolder(t, archive.Config{Dir: dir, Signer: Signer(id)}, oneFlow)
	report, _ := verified(t, slices.Concat(id.Chain, newer.Chain), 1, 5, moved, dir)
	Equal(t, "chains and files", [2]int{len(report.Chains), len(report.Files)}, [2]int{1, len(files) + 3})
}

func TestASecondProbeIsRefused(t *testing.T) {
	cfg := archive.Config{Dir: t.TempDir(), Signer: Signer(nil)}
	first, err := archive.Open(cfg)
	Must(t, err)
	_, err = archive.Open(cfg)
	Fails(t, err, "another probe is writing there")
	first.Close()
	second, err := archive.Open(cfg)
	Must(t, err)
	second.Close()
}

func TestAFolderOfALaterFormatIsLeftAlone(t *testing.T) {
	_, err := archive.Open(archive.Config{Dir: filepath.Dir(Write(t, ".chain.json", []byte(`{"flowprobe":99}`))), Signer: Signer(nil)})
	Fails(t, err, "a later release wrote it")
}
