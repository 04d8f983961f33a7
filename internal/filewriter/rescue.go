package filewriter

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
)

// ErrGone says that someone took a file away before it was sealed.
var ErrGone = errors.New("the open file was moved, removed or cut short")

// Gone reports whether the file is beyond rescue. All its flows then count as lost.
func (f *File) Gone() bool { return f.gone != nil }

// keepInPlace notices that the file was moved or removed, and copies it back
// through its descriptor.
func (f *File) keepInPlace() error {
	if f.gone != nil {
		return f.gone
	}
	err := f.rescuePart()
	if err == nil && f.marks != nil {
		err = f.rescueMarks()
	}
	if err != nil {
		f.gone = fmt.Errorf("write %s: %w: %w", f.path, ErrGone, osfile.Cause(err))
		f.lost.Add(f.written.flows)
		f.written.flows, f.synced.flows = flow.Tally{}, flow.Tally{}
	}
	return f.gone
}

func (f *File) isDisplaced(file osfile.File) bool {
	there, err := osfile.InPlace(f.disk, file)
	return !there && err == nil // a failing disk shows elsewhere
}

func (f *File) rescuePart() error {
	if info, err := f.part.Stat(); err == nil && info.Size() < f.written.size {
		return fmt.Errorf("it has %d of its %d bytes", info.Size(), f.written.size)
	}
	if !f.isDisplaced(f.part) {
		return nil
	}
	fresh, err := osfile.CreatePart(f.disk, f.path, Mode)
	if err != nil {
		return err
	}
	digest := sha256.New()
	if err := f.moveTo(fresh, &f.part, f.written.size, digest); err != nil {
		return err
	}
	if !bytes.Equal(digest.Sum(nil), f.written.digest.Sum(nil)) {
		return errors.New("its content was changed")
	}
	slog.Warn("the open file was moved or removed: it is copied back, and nothing is lost", "file", fresh.Name())
	return nil
}

func (f *File) rescueMarks() error {
	if !f.isDisplaced(f.marks) {
		return nil
	}
	fresh, err := f.createMarks()
	if err != nil {
		return err
	}
	return f.moveTo(fresh, &f.marks, f.written.marked, io.Discard)
}

// moveTo puts fresh in the place of *old, with its first so many bytes.
func (f *File) moveTo(fresh osfile.File, old *osfile.File, size int64, witness io.Writer) error {
	_, err := io.CopyN(io.MultiWriter(io.NewOffsetWriter(fresh, 0), witness), io.NewSectionReader(*old, 0, size), size)
	_ = (*old).Close() // it is given up
	*old = fresh
	return cmp.Or(err, fresh.Sync(), f.disk.SyncDir(filepath.Dir(f.path)))
}
