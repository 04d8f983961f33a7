package archive_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/audit"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestRetentionIsToldFromTampering(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 3)
	strangers := []string{filepath.Join(dir, "notes.txt"), filepath.Join(dir, "flows-20000101T000000Z-0000000001.ipfix")}
	for _, path := range append(strangers, files[0]) {
		if path != files[0] {
			Must(t, os.WriteFile(path, nil, 0o600))
		}
		Must(t, os.Chtimes(path, Epoch, Epoch))
	}
	MeterFolder(t, archive.Config{Dir: dir, Signer: Signer(id), KeepFor: 30 * 24 * time.Hour}, oneFlow)
	Must(t, errors.Join(os.Remove(strangers[0]), os.Remove(strangers[1]))) // they are still there
	_, text := verified(t, id.Chain, 1, 4, dir)
	Contains(t, text, "retention deleted the files before position 2")
	RemoveSigned(t, files[1])
	_, text = Verify(t, &audit.Options{Anchors: id.Chain}, dir)
	Contains(t, text, "position 2, at the start, and not by retention", "FAILED")
}

func TestAFolderKeepsItsSize(t *testing.T) {
	id, dir := Identity(t, "probe"), t.TempDir()
	MeterFolder(t, archive.Config{Dir: dir, Signer: Signer(id), KeepSize: 20 << 10}, CaptureOf(time.Minute, NewFlows(30)...))
	files, size := FlowFiles(t, dir), 0
	for _, path := range Glob(t, dir, "flows*") {
		size += len(Read(t, path))
	}
	Equal(t, "within the size, and not far below", size <= 20<<10 && len(files) > 5, true)
	report, _ := verified(t, id.Chain, 0, 30, dir)
	Equal(t, "retained from", report.Chains[0].RetainedFrom, uint64(31-len(files)))
}
