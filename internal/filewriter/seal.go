package filewriter

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/signing/cms"
)

// Finished is a whole file on disk that has yet to get its signature and its final name.
// It holds no open file. Seal does both steps; an archive calls Sign and Publish itself.
type Finished struct {
	Disk   osfile.Disk
	Path   string            // its final name
	Part   string            // its temporary name; empty for a stream, and once it is published
	Size   int64             // with its signature, once it has one
	Digest [sha256.Size]byte // of the file as stored

	checkpointsPath string // empty if there are none
	signatureSize   int64  // 0 until Sign has made a signature
}

// Location returns the path at which the content is now.
func (f *Finished) Location() string { return cmp.Or(f.Part, f.Path) }

// Sign writes the signature beside the final name, and replaces any that is there. It does
// nothing if id is nil. Publish makes the signature durable. The two names thus appear
// within microseconds, and a copy of a live directory hardly ever catches one alone.
func (f *Finished) Sign(id *cms.Identity) error {
	if id == nil {
		return nil
	}
	signature, err := cms.Sign(id, f.Digest, time.Now())
	if err != nil {
		return err
	}
	f.Size += int64(len(signature)) - f.signatureSize // a second attempt replaces the first signature
	f.signatureSize = int64(len(signature))
	return osfile.Place(f.Disk, f.Path+filereader.SignatureSuffix, signature, Mode, true)
}

// Publish durably gives the file its final name, which must be free, and removes its
// checkpoints. It comes after Sign, so that a file under its final name never lacks its
// signature. After an error it can be called again, unless the error is ErrGone.
func (f *Finished) Publish() error {
	if f.Part != "" {
		err := f.Disk.Rename(f.Part, f.Path, false)
		if errors.Is(err, fs.ErrNotExist) {
			err = ErrGone
			_ = f.Disk.Remove(f.Path + filereader.SignatureSuffix) // it may have been removed with the file
		}
		if err != nil {
			return fmt.Errorf("name %s: %w", f.Path, err)
		}
		f.Part = ""
	}
	err := f.Disk.SyncDir(filepath.Dir(f.Path))
	if err == nil && f.checkpointsPath != "" {
		_ = f.Disk.Remove(f.checkpointsPath) // if they stay, the next start removes them
	}
	return err
}

// Seal signs and publishes a file that belongs to no chain; a nil id leaves it unsigned.
// With overwrite, it replaces an existing file and its signature. An error says where the
// content is left. Seal does nothing for a stream.
func (f *Finished) Seal(id *cms.Identity, overwrite bool) error {
	if f.Part == "" {
		return nil
	}
	err := f.freeNames(overwrite)
	if err == nil {
		err = f.Sign(id)
	}
	if err == nil && id != nil { // no recovery would add a signature that a power cut has cost
		err = f.Disk.SyncDir(filepath.Dir(f.Path))
	}
	if err == nil {
		err = f.Publish()
	}
	if err != nil && f.Part != "" && !errors.Is(err, ErrGone) {
		return fmt.Errorf("%w (what was written is in %s)", err, f.Part)
	}
	return err
}

// freeNames deletes what lies under the names of the file, its signature and its token.
// Without overwrite, it refuses to delete a file, or a signature that f has not written itself.
func (f *Finished) freeNames(overwrite bool) error {
	for _, suffix := range []string{"", filereader.SignatureSuffix, filereader.TokenSuffix} {
		old := f.Path + suffix
		isProtected := suffix == "" || suffix == filereader.SignatureSuffix && f.signatureSize == 0
		if !overwrite && isProtected && osfile.Exists(old) {
			return fmt.Errorf("create %s: %w", old, fs.ErrExist)
		}
		if err := osfile.Delete(f.Disk, old); err != nil {
			return err
		}
	}
	return nil
}
