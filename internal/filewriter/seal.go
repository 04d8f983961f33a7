package filewriter

import (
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

// Finished is a whole file on disk that has yet to get its signature and name.
type Finished struct {
	Disk   osfile.Disk
	Path   string
	Part   string // its temporary name; empty for a stream, and once it is published
	Size   int64  // with its signature, once it has one
	Digest [sha256.Size]byte

	marks     string // their path, if there are any
	signature int64  // its size
}

// Sign writes the signature, unless id is nil.
func (f *Finished) Sign(id *cms.Identity) error {
	if id == nil || f.Part == "" {
		return nil
	}
	signature, err := cms.Sign(id, f.Digest, time.Now())
	if err != nil {
		return err
	}
	f.Size, f.signature = f.Size-f.signature+int64(len(signature)), int64(len(signature))
	return osfile.Write(f.Disk, f.Path+filereader.SignatureSuffix, signature, Mode, true)
}

// Publish gives the file its name. It comes after Sign, so that a file under
// its final name never lacks its signature.
func (f *Finished) Publish() error {
	if f.Part != "" {
		err := f.Disk.Rename(f.Part, f.Path, false)
		if errors.Is(err, fs.ErrNotExist) {
			err = ErrGone
			_ = f.Disk.Remove(f.Path + filereader.SignatureSuffix) // it may have gone the same way
		}
		if err != nil {
			return fmt.Errorf("name %s: %w", f.Path, err)
		}
		f.Part = ""
	}
	err := f.Disk.SyncDir(filepath.Dir(f.Path))
	if err == nil && f.marks != "" {
		_ = f.Disk.Remove(f.marks) // or else the next start does
	}
	return err
}

// Seal signs and publishes a file that stands alone.
func (f *Finished) Seal(id *cms.Identity, overwrite bool) error {
	if f.Part == "" {
		return nil
	}
	err := f.makeWay(overwrite)
	if err == nil {
		err = f.Sign(id)
	}
	if err == nil {
		err = f.Publish()
	}
	if err != nil && f.Part != "" && !errors.Is(err, ErrGone) {
		return fmt.Errorf("%w (what was written is in %s)", err, f.Part)
	}
	return err
}

func (f *Finished) makeWay(overwrite bool) error {
	for _, suffix := range []string{"", filereader.SignatureSuffix, filereader.TokenSuffix} {
		old := f.Path + suffix
		if !overwrite && osfile.Exists(old) && (suffix == "" || suffix == filereader.SignatureSuffix && f.signature == 0) {
			return fmt.Errorf("create %s: %w", old, fs.ErrExist)
		}
		if err := osfile.Delete(f.Disk, old); err != nil {
			return err
		}
	}
	return nil
}
