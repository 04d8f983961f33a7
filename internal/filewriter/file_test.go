package filewriter

import (
	"crypto/sha256"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	. "flowprobe/internal/lab/testenv"
)

var secret = []byte("secret")

// brokenDisk is the host's disk, except for the operations that a test makes fail.
type brokenDisk struct {
	osfile.System
	full      bool   // a write stores half of its bytes, and fails
	noCut     bool   // Truncate fails
	noSync    string // Sync fails for the files with this suffix
	noDirSync bool
}

func (d *brokenDisk) Open(path string, flag int, mode fs.FileMode) (osfile.File, error) {
	f, err := d.System.Open(path, flag, mode)
	if err != nil {
		return nil, err
	}
	return brokenFile{f, d}, nil
}

func (d *brokenDisk) SyncDir(string) error {
	if d.noDirSync {
		return syscall.EIO
	}
	return nil
}

type brokenFile struct {
	osfile.File
	disk *brokenDisk
}

func (f brokenFile) WriteAt(b []byte, at int64) (int, error) {
	if f.disk.full {
		n, _ := f.File.WriteAt(b[:len(b)/2], at)
		return n, syscall.ENOSPC
	}
	return f.File.WriteAt(b, at)
}

func (f brokenFile) Truncate(size int64) error {
	if f.disk.noCut {
		return syscall.EIO
	}
	return f.File.Truncate(size)
}

func (f brokenFile) Sync() error {
	if f.disk.noSync != "" && strings.HasSuffix(f.Name(), f.disk.noSync) {
		return syscall.EIO
	}
	return nil
}

func create(t *testing.T, o Options) *File {
	f, err := Create(filepath.Join(t.TempDir(), "flows.ipfix"), o)
	Must(t, err)
	t.Cleanup(func() { f.Abandon() })
	return f
}

// write adds messages that count as one record each.
func write(t *testing.T, f *File, messages ...string) {
	t.Helper()
	for _, message := range messages {
		Must(t, f.Write([]byte(message), flow.Tally{Records: 1}))
	}
}

func wantRecords(t *testing.T, f *File, written, lost uint64) {
	t.Helper()
	gotWritten, gotLost := f.Flows()
	Equal(t, "records written", gotWritten.Records, written)
	Equal(t, "records lost", gotLost.Records, lost)
}

// finish checks that the finished file has this content, and a size and digest that describe it.
func finish(t *testing.T, f *File, content string) *Finished {
	t.Helper()
	done, err := f.Finish()
	Must(t, err)
	Equal(t, "content", string(Read(t, done.Part)), content)
	Equal(t, "size", done.Size, int64(len(content)))
	Equal(t, "digest", done.Digest, sha256.Sum256([]byte(content)))
	return done
}

func TestABlockIsStoredBeforeItOutgrowsItsSize(t *testing.T) {
	f := create(t, Options{})
	half := strings.Repeat("x", BlockSize/2)
	write(t, f, half, half, "y")
	size, waiting := f.Size()
	Equal(t, "bytes stored", size, BlockSize)
	Equal(t, "bytes waiting", waiting, 1)
}

func TestAHalfWrittenBlockIsTakenBackAndCountedAsLost(t *testing.T) {
	disk := &brokenDisk{}
	f := create(t, Options{Disk: disk})
	write(t, f, "first ")
	Must(t, f.Flush())
	disk.full = true
	write(t, f, "refused ", "refused too ")
	Fails(t, f.Flush(), f.Path(), "no space left")
	Equal(t, "content after the failure", string(Read(t, f.part.Name())), "first ")
	disk.full = false
	write(t, f, "last")
	finish(t, f, "first last")
	wantRecords(t, f, 2, 2)
}

func TestFinishCutsWhatCouldNotBeTakenBack(t *testing.T) {
	disk := &brokenDisk{}
	f := create(t, Options{Disk: disk})
	write(t, f, "first")
	Must(t, f.Flush())
	*disk = brokenDisk{full: true, noCut: true}
	write(t, f, "refused")
	Fails(t, f.Flush(), "no space left")
	*disk = brokenDisk{}
	finish(t, f, "first")
}

func TestAFailedSyncLosesAllSinceTheLastOne(t *testing.T) {
	for _, suffix := range []string{osfile.PartSuffix, CheckpointsSuffix} {
		disk := &brokenDisk{}
		f := create(t, Options{Disk: disk, Secret: secret})
		write(t, f, "first ")
		Must(t, f.Sync())
		disk.noSync = suffix
		write(t, f, "unsynced ", "unsynced too ")
		Fails(t, f.Sync(), "input/output error")
		Equal(t, "records synced", f.Synced().Records, 1)
		disk.noSync = ""
		write(t, f, "last")
		done := finish(t, f, "first last")
		wantRecords(t, f, 2, 2)
		Equal(t, "recovered", recovered(t, "first last", Read(t, done.checkpointsPath), f.Path(), secret), "first last")
	}
}

func TestARemovedFileAndItsCheckpointsAreCopiedBack(t *testing.T) {
	log := Log(t)
	f := create(t, Options{Secret: secret})
	write(t, f, "first ")
	Must(t, f.Sync())
	Must(t, os.Remove(f.part.Name()))
	Must(t, os.Remove(CheckpointsPath(f.Path())))
	write(t, f, "last")
	done := finish(t, f, "first last")
	wantRecords(t, f, 2, 0)
	Equal(t, "recovered", recovered(t, "first last", Read(t, done.checkpointsPath), f.Path(), secret), "first last")
	Contains(t, log.String(), "it is copied back")
}

func TestAFileThatWasCutOrChangedIsGivenUp(t *testing.T) {
	for cause, content := range map[string]string{"it has 2 of its 5 bytes": "fi", "its content was changed": "worst"} {
		f := create(t, Options{})
		write(t, f, "first")
		Must(t, f.Sync())
		Must(t, os.WriteFile(f.part.Name(), []byte(content), Mode))
		Must(t, os.Remove(f.part.Name()))
		write(t, f, "last")
		_, err := f.Finish()
		Fails(t, err, ErrGone.Error(), cause)
		Equal(t, "gone", f.Gone(), true)
		wantRecords(t, f, 0, 2)
	}
}
