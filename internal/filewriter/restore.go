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

// ErrGone says that someone moved, removed or truncated a file before it was sealed, and
// that it could not be restored.
var ErrGone = errors.New("the open file was moved, removed or cut short")

// Gone reports whether a Sync has failed with ErrGone. All flows of the file, and all
// that are written to it later, then count as lost.
func (f *File) Gone() bool { return f.gone != nil }

// keepInPlace restores the file and its checkpoints if someone has moved or removed them,
// by copying from the descriptors that are still open. If that fails, the file is gone for good.
func (f *File) keepInPlace() error {
	if f.gone != nil {
		return f.gone
	}
	err := f.restorePart()
	if err == nil && f.checkpoints != nil {
		err = f.restoreCheckpoints()
	}
	if err != nil {
		f.gone = fmt.Errorf("write %s: %w: %w", f.path, ErrGone, osfile.Cause(err))
		f.lost.Add(f.written.flows)
		f.written.flows, f.synced.flows = flow.Tally{}, flow.Tally{}
	}
	return f.gone
}

// isDisplaced reports whether an open file is known to have lost its name.
func (f *File) isDisplaced(file osfile.File) bool {
	there, err := osfile.InPlace(f.disk, file)
	return !there && err == nil // a failing disk shows in the next write or sync
}

// restorePart copies a displaced temporary file back. It fails if the file was cut short,
// or if the copy is not what was written.
func (f *File) restorePart() error {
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
	if err := f.replaceFile(fresh, &f.part, f.written.size, digest); err != nil {
		return err
	}
	if !bytes.Equal(digest.Sum(nil), f.written.digest.Sum(nil)) {
		return errors.New("its content was changed")
	}
	slog.Warn("the open file was moved or removed: it is copied back, and nothing is lost", "file", fresh.Name())
	return nil
}

func (f *File) restoreCheckpoints() error {
	if !f.isDisplaced(f.checkpoints) {
		return nil
	}
	fresh, err := f.createCheckpoints()
	if err != nil {
		return err
	}
	return f.replaceFile(fresh, &f.checkpoints, f.written.checkpointsSize, io.Discard)
}

// replaceFile durably copies the first size bytes of *old to fresh, and to alsoTo. It
// closes *old and sets it to fresh, even after an error.
func (f *File) replaceFile(fresh osfile.File, old *osfile.File, size int64, alsoTo io.Writer) error {
	to := io.MultiWriter(io.NewOffsetWriter(fresh, 0), alsoTo)
	_, err := io.CopyN(to, io.NewSectionReader(*old, 0, size), size)
	_ = (*old).Close() // nothing more is needed of it
	*old = fresh
	return cmp.Or(err, fresh.Sync(), f.disk.SyncDir(filepath.Dir(f.path)))
}
