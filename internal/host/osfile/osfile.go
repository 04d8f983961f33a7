// Package osfile holds the file operations that must survive a crash or must
// not overwrite, and words their errors.
package osfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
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

// Exists reports whether anything is at path, even a dangling symbolic link.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// IsStream reports whether path is "-" for standard input or output, a pipe, or a character device.
func IsStream(path string) bool {
	info, err := os.Stat(path)
	return path == "-" || err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) != 0
}

// ReadSmall returns the content of a file or a pipe that the user has named. It fails if there are
// more than limit bytes. Its errors do not name the path.
func ReadSmall(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, Cause(err)
	}
	return readAndClose(f, limit)
}

// Read is ReadSmall for a file that anyone may have put there, so it accepts only a regular file.
func Read(d Disk, path string, limit int) ([]byte, error) {
	f, err := d.Open(path, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	return readAndClose(f, limit)
}

func readAndClose(f io.ReadCloser, limit int) ([]byte, error) {
	defer func() { _ = f.Close() }() // nothing was written
	b, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if len(b) > limit {
		return nil, fmt.Errorf("it is larger than the limit of %d KB", limit>>10)
	}
	return b, Cause(err)
}

// With opens a file for reading, calls read with it, and closes it. Its errors do not name the
// path.
func With(d Disk, path string, read func(File) error) error {
	f, err := d.Open(path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // nothing was written
	return Cause(read(f))
}

// Delete removes a file, unless it is gone already.
func Delete(d Disk, path string) error {
	if err := d.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("delete %s: %w", path, err)
	}
	return nil
}

// InPlace reports whether the name that a file was opened under still leads to that file. It fails
// only if the disk does.
func InPlace(d Disk, f File) (bool, error) {
	named, err := d.Stat(f.Name())
	if err != nil && !IsFault(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	open, err := f.Stat()
	return err == nil && os.SameFile(named, open), Cause(err)
}

// CreatePart creates a new file named path.NUMBER.part, and opens it for reading and writing. The
// caller renames or removes it.
func CreatePart(d Disk, path string, mode fs.FileMode) (File, error) {
	for n := os.Getpid(); ; n++ {
		f, err := d.Open(fmt.Sprintf("%s.%d%s", path, n, PartSuffix), os.O_RDWR|os.O_CREATE|os.O_EXCL, mode)
		if !errors.Is(err, fs.ErrExist) {
			return f, err
		}
	}
}

// FinalName returns the path that was given to CreatePart, from the name of the file that it
// created. ok is false for any other name.
func FinalName(part string) (name string, ok bool) {
	numbered, ok := strings.CutSuffix(part, PartSuffix)
	name = strings.TrimRight(numbered, "0123456789")
	if !ok || name == numbered {
		return "", false
	}
	return strings.CutSuffix(name, ".")
}

// Write stores a file atomically and durably, by way of a temporary file. It fails if path exists,
// unless replace is set.
func Write(d Disk, path string, data []byte, mode fs.FileMode, replace bool) error {
	if err := Place(d, path, data, mode, replace); err != nil {
		return err
	}
	if err := d.SyncDir(filepath.Dir(path)); err != nil {
		return fmt.Errorf("write %s: %w", path, Cause(err))
	}
	return nil
}

// Place is Write, except that the file's name is durable only once the caller has synced the directory.
func Place(d Disk, path string, data []byte, mode fs.FileMode, replace bool) error {
	f, err := CreatePart(d, path, mode)
	if err == nil {
		_, err = f.WriteAt(data, 0)
		if err = cmp.Or(err, f.Sync(), f.Close()); err == nil {
			err = d.Rename(f.Name(), path, replace)
		}
		if err != nil {
			_ = d.Remove(f.Name()) // the first error is the one to report
		}
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", path, Cause(err))
	}
	return nil
}

// ChangedAt returns when a file's content, name or attributes last changed, in nanoseconds since 1970. Unlike the
// modification time, nobody can set it, so a file with the same value is the same file still.
func ChangedAt(info fs.FileInfo) int64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Ctim.Nano()
	}
	return 0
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
