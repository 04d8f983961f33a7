package archive_test

import (
	"bytes"
	"encoding/pem"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

const month = 30 * 24 * time.Hour

// anHourOn is a clock that has stood for long enough since the files that a test has just made or backdated.
func anHourOn() (time.Time, time.Duration) { return time.Now().Add(time.Hour), 0 }

func TestRetentionIsToldFromTampering(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 3)
	strangers := []string{
		filepath.Join(dir, "notes.txt"),
		filepath.Join(dir, "flows-20000101T000000Z-0000000001.ipfix"),
	}
	for _, path := range strangers {
		Must(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Chtimes(path, Epoch, Epoch)))
	}
	SignAt(t, files[0], id, Epoch)
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id), KeepFor: month, Clock: anHourOn}, oneFlow)
	Must(t, errors.Join(os.Remove(strangers[0]), os.Remove(strangers[1]))) // fails if retention has deleted them
	_, text := mustVerify(t, Trusting(id), 0, 4, dir)
	Contains(t, text, "retention deleted the files before position 2")

	o := Trusting(id)
	o.First = manifest.ChainLinks{{Position: 1}}
	_, text = Verify(t, o, dir)
	Contains(t, text, "position 1, at the start, where the probe's retention has deleted files", "FAILED")
	RemoveSigned(t, files[1])
	_, text = Verify(t, Trusting(id), dir)
	Contains(t, text, "position 2, at the start, and not by retention", "FAILED")
}

func TestNothingUnsignedMakesRetentionCoverUpADeletion(t *testing.T) {
	id, stranger := Identity(t, "probe"), Identity(t, "stranger")
	old := Write(t, "old", nil)
	SignAt(t, old, id, Epoch)
	for what, tamper := range map[string]func(dir, path string){
		"the state": func(dir, _ string) {
			for _, path := range Glob(t, dir, ".chain.*") {
				forged := bytes.ReplaceAll(Read(t, path), []byte(`"retainedFrom":1`), []byte(`"retainedFrom":6`))
				Must(t, os.WriteFile(path, forged, 0o600))
			}
		},
		"the retention index": func(dir, _ string) {
			path := filepath.Join(dir, ".chain.ledger")
			backdated := regexp.MustCompile(`\d+\n`).ReplaceAll(Read(t, path), []byte("1\n"))
			Must(t, os.WriteFile(path, backdated, 0o600))
		},
		"file times": func(_, path string) {
			Must(t, errors.Join(os.Chtimes(path, Epoch, Epoch), os.Chtimes(path+".p7s", Epoch, Epoch)))
		},
		"padding": func(_, path string) { Must(t, os.Truncate(path, 200<<10)) },
		"a padded signature": func(_, path string) {
			padded := pem.EncodeToMemory(&pem.Block{Type: "CMS", Bytes: Read(t, path+".p7s")})
			Must(t, os.WriteFile(path+".p7s", append(padded, make([]byte, 200<<10)...), 0o600))
		},
		"an old signature of ours": func(_, path string) {
			Must(t, os.WriteFile(path+".p7s", Read(t, old+".p7s"), 0o600))
		},
		"a stranger's old one": func(_, path string) { SignAt(t, path, stranger, Epoch) },
		"a stranger's padded files": func(_, path string) {
			Must(t, os.Truncate(path, 200<<10))
			Sign(t, path, stranger)
		},
	} {
		for _, keepsIndex := range []bool{true, false} {
			store := archive.Config{Dir: t.TempDir(), Signer: Signer(id), KeepFor: month, KeepSize: 100 << 10}
			MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(8)...))
			files := FlowFiles(t, store.Dir)
			for _, path := range files[:5] {
				tamper(store.Dir, path)
			}
			if !keepsIndex {
				removeMatching(t, store.Dir, ".chain.*")
			}
			store.Clock = anHourOn
			MeterDirectory(t, store, oneFlow)
			for _, path := range files[:5] {
				_ = os.Remove(path) // the probe may have deleted it already
				_ = os.Remove(path + ".p7s")
			}
			for _, paths := range [][]string{{store.Dir}, Glob(t, store.Dir, "flows*")} {
				_, text := Verify(t, Trusting(id), paths...)
				const missing = "positions 1 to 5, at the start, and not by retention"
				Contains(t, what+": "+text, missing, "FAILED: 1 problem")
			}
		}
	}
}

// sizeOf returns the bytes of the flow files in dir, with their signatures.
func sizeOf(t *testing.T, dir string) (size int) {
	for _, path := range Glob(t, dir, "flows*") {
		size += len(Read(t, path))
	}
	return size
}

func TestADirectoryKeepsItsSize(t *testing.T) {
	id := Identity(t, "probe")
	dir := t.TempDir()
	store := archive.Config{Dir: dir, Signer: Signer(id), KeepSize: 20 << 10}
	MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(30)...))
	files := FlowFiles(t, dir)
	AtMost(t, "bytes", sizeOf(t, dir), 20<<10)
	AtLeast(t, "files that are kept", len(files), 6)
	report, _ := mustVerify(t, Trusting(id), 0, 30, dir)
	Equal(t, "retained from", report.Chains[0].RetainedFrom, uint64(31-len(files)))
}

func TestUnsignedFilesGoByTheirSizeAndTime(t *testing.T) {
	dir, files := Chain(t, nil, 30)
	Must(t, os.Chtimes(files[0], Epoch, Epoch))
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(nil), KeepFor: month, Clock: anHourOn}, oneFlow)
	Equal(t, "files", len(FlowFiles(t, dir)), 30)
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(nil), KeepSize: 20 << 10}, oneFlow)
	AtMost(t, "bytes", sizeOf(t, dir), 20<<10)
}

func TestRetentionGoesOnAcrossAChangeOfKey(t *testing.T) {
	old, id := Identity(t, "old"), Identity(t, "new")
	store := archive.Config{Dir: t.TempDir(), Signer: Signer(old), KeepSize: 20 << 10}
	MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(10)...))
	store.Signer = Signer(id)
	for run := range uint64(10) {
		MeterDirectory(t, store, oneFlow)
		mustVerify(t, Trusting(old, id), 0, 11+run, store.Dir)
		AtMost(t, "bytes", sizeOf(t, store.Dir), 20<<10)
	}
	mustVerify(t, Trusting(id), 0, 20, store.Dir)
}

func TestSigningAgainMakesNoFileYounger(t *testing.T) {
	id := Identity(t, "new")
	dir, files := Chain(t, Identity(t, "old"), 2)
	for _, path := range files {
		SignAt(t, path, id, time.Now().Add(time.Hour))
	}
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id), KeepFor: time.Nanosecond}, oneFlow)
	Equal(t, "files", len(FlowFiles(t, dir)), 1)
}

func TestFilesThatWereMovedAwayDoNotCount(t *testing.T) {
	id := Identity(t, "probe")
	dir := t.TempDir()
	l, err := StartLive(t, archive.Config{Dir: dir, Signer: Signer(id), KeepSize: 20 << 10}, 0)
	Must(t, err)
	for minute := range 9 {
		if minute == 5 {
			removeMatching(t, dir, "*[234].ipfix*")
		}
		l.WriteBatch(1, time.Minute)
	}
	l.WriteBatch(1, 0)
	defer func() { Must(t, l.Stop()) }()
	Equal(t, "files at position 1", len(Glob(t, dir, "*01.ipfix")), 1)
}

type openCountingDisk struct {
	osfile.System
	opened atomic.Int64
}

func (d *openCountingDisk) Open(path string, flag int, mode fs.FileMode) (osfile.File, error) {
	d.opened.Add(1)
	return d.System.Open(path, flag, mode)
}

func TestALineOfTheIndexCountsOnlyForTheFileThatItWasWrittenFor(t *testing.T) {
	id := Identity(t, "probe")
	store := archive.Config{Dir: t.TempDir(), Signer: Signer(id), KeepSize: 1 << 20}
	MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(3)...))
	backup := CopyDirectory(t, store.Dir)
	MeterDirectory(t, store, CaptureOf(0, NewFlows(3000)...))
	large := Glob(t, store.Dir, "*4.ipfix")[0]
	lines := Read(t, filepath.Join(store.Dir, ".chain.ledger"))

	// The large file is of a fork now. Its name and its line come back, without its content.
	store.Dir = backup
	store.KeepSize = 50 << 10
	MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(3)[1:]...))
	planted := filepath.Join(backup, filepath.Base(large))
	Must(t, os.WriteFile(planted, make([]byte, len(Read(t, large))), 0o600))
	Must(t, os.WriteFile(filepath.Join(backup, ".chain.ledger"), lines, 0o600))
	MeterDirectory(t, store, oneFlow)
	Equal(t, "files at position 1", len(Glob(t, backup, "*01.ipfix")), 1)
}

func TestAStartDoesNotReadTheFilesThatTheIndexHas(t *testing.T) {
	id := Identity(t, "probe")
	opened := func(files int) int64 {
		store := archive.Config{Dir: t.TempDir(), Signer: Signer(id), KeepFor: month, KeepSize: 1 << 30}
		d := &openCountingDisk{}
		store.Disk = d
		MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(files)...))
		d.opened.Store(0)
		MeterDirectory(t, store, oneFlow)
		return d.opened.Load()
	}
	Equal(t, "files that are opened for one more", opened(30), opened(3))
}

func TestRetentionAcrossThreeKeysNamesOnlyKeysWhoseFilesStay(t *testing.T) {
	ids := []*cms.Identity{Identity(t, "first"), Identity(t, "second"), Identity(t, "third")}
	store := archive.Config{Dir: t.TempDir(), KeepSize: 1 << 20}
	for _, id := range ids[:2] {
		store.Signer = Signer(id)
		MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(8)...))
	}
	store.Signer = Signer(ids[2])
	store.KeepSize = 12 << 10
	MeterDirectory(t, store, oneFlow)
	report, _ := mustVerify(t, Trusting(ids...), 0, 17, store.Dir)
	AtLeast(t, "the first position that is kept", report.Chains[0].First.Position, 10)
}
