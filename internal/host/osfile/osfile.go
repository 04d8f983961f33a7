// Package osfile holds the file operations that must survive a crash or must
// not overwrite, and words their errors.
package osfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// PartSuffix ends the name of a file that is not yet complete.
const PartSuffix = ".part"

// Cause strips the operation and path from an error of package os, for a
// message that gives them in its own words.
func Cause(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	if e, ok := errors.AsType[*os.LinkError](err); ok {
		return e.Err
	}
	return err
}

// Exists reports whether anything has that name.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// IsStream reports whether path is standard output, a pipe or a device.
func IsStream(path string) bool {
	info, err := os.Stat(path)
	return path == "-" || err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) != 0
}

// ReadSmall reads a file that has at most limit bytes.
func ReadSmall(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, Cause(err)
	}
	defer func() { _ = f.Close() }() // nothing was written
	b, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if len(b) > limit {
		return nil, fmt.Errorf("it is larger than the limit of %d KB", limit>>10)
	}
	return b, Cause(err)
}

// CopyTo writes a file's content to w.
func CopyTo(w io.Writer, path string) error {
	f, err := os.Open(path)
	if err == nil {
		_, err = io.Copy(w, f)
		_ = f.Close() // nothing was written
	}
	return Cause(err)
}

// Rename gives a file its final name. Unless replace is set, it fails if that
// name is taken. Call SyncDir to make it last.
func Rename(from, to string, replace bool) error {
	if replace {
		return Cause(os.Rename(from, to))
	}
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) { // NFS, for one
		if err = os.Link(from, to); err == nil {
			err = os.Remove(from)
		}
	}
	return Cause(err)
}

// SyncDir makes the names in a folder survive a power cut.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return Cause(err)
	}
	return Cause(errors.Join(d.Sync(), d.Close()))
}

// CreatePart creates a file beside path, under a temporary name of its own.
func CreatePart(path string, mode fs.FileMode) (*os.File, error) {
	for n := os.Getpid(); ; n++ {
		f, err := os.OpenFile(fmt.Sprintf("%s.%d%s", path, n, PartSuffix), os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
		if !errors.Is(err, fs.ErrExist) {
			return f, Cause(err)
		}
	}
}

// Write stores a file whole or not at all, and durably.
func Write(path string, data []byte, mode fs.FileMode, replace bool) error {
	f, err := CreatePart(path, mode)
	if err == nil {
		_, err = f.Write(data)
		if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
			err = Rename(f.Name(), path, replace)
		}
		if err != nil {
			_ = os.Remove(f.Name()) // the first error is the one to report
		} else {
			err = SyncDir(filepath.Dir(path))
		}
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", path, Cause(err))
	}
	return nil
}

// Counting returns a Reader that adds what it reads from r to total.
func Counting(r io.Reader, total *atomic.Int64) io.Reader { return counter{r, total} }

type counter struct {
	in    io.Reader
	total *atomic.Int64
}

func (c counter) Read(b []byte) (int, error) {
	n, err := c.in.Read(b)
	c.total.Add(int64(n))
	return n, err
}
