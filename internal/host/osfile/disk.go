package osfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Disk is all that archives and spools ask of a file system, so that tests can
// fail each step or cut the power at it. Errors are bare, without the path.
type Disk interface {
	// Open takes the flags of os.OpenFile. Other users may write to the directory, so Open opens
	// only regular files, never blocks, and never writes through a symbolic link.
	Open(path string, flag int, mode fs.FileMode) (File, error)
	// Stat does not follow a symbolic link.
	Stat(path string) (fs.FileInfo, error)
	// Rename fails if the new name is taken, unless replace is set.
	Rename(from, to string, replace bool) error
	Remove(path string) error
	// List returns the names in a directory, in order.
	List(dir string) ([]string, error)
	// SyncDir makes the names in a directory survive a power cut.
	SyncDir(dir string) error
}

// File is an open file of a Disk.
type File interface {
	io.ReadCloser
	io.ReaderAt
	io.WriterAt
	Truncate(size int64) error
	Sync() error
	Stat() (fs.FileInfo, error)
	Name() string
}

// ErrIrregular is the error of Disk.Open for anything but a regular file. A pipe or a device could
// block a reader, or never end.
var ErrIrregular = errors.New("it is not a regular file")

// System is the host's own Disk.
type System struct{}

// OrSystem returns d, or System if d is nil.
func OrSystem(d Disk) Disk {
	if d == nil {
		return System{}
	}
	return d
}

// Open implements Disk.
func (System) Open(path string, flag int, mode fs.FileMode) (File, error) {
	if flag != os.O_RDONLY {
		flag |= unix.O_NOFOLLOW
	}
	f, err := os.OpenFile(path, flag|unix.O_NONBLOCK|unix.O_NOCTTY, mode)
	if errors.Is(err, unix.ELOOP) || errors.Is(err, unix.ENXIO) || errors.Is(err, unix.EISDIR) {
		return nil, ErrIrregular
	} else if err != nil {
		return nil, Cause(err)
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = ErrIrregular
	}
	if err != nil {
		_ = f.Close() // nothing was written
		return nil, Cause(err)
	}
	return f, nil
}

// Stat implements Disk.
func (System) Stat(path string) (fs.FileInfo, error) {
	info, err := os.Lstat(path)
	return info, Cause(err)
}

// Rename implements Disk.
func (System) Rename(from, to string, replace bool) error {
	if replace {
		return Cause(os.Rename(from, to))
	}
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) { // RENAME_NOREPLACE is unsupported, as on NFS
		if err = os.Link(from, to); err == nil {
			err = os.Remove(from)
		}
	}
	return Cause(err)
}

// Remove implements Disk.
func (System) Remove(path string) error { return Cause(os.Remove(path)) }

// List implements Disk.
func (System) List(dir string) ([]string, error) {
	d, err := openDir(dir)
	if err != nil {
		return nil, err
	}
	defer func() { _ = d.Close() }() // nothing was written
	names, err := d.Readdirnames(0)
	slices.Sort(names)
	return names, Cause(err)
}

// SyncDir implements Disk.
func (System) SyncDir(dir string) error {
	d, err := openDir(dir)
	if err != nil {
		return err
	}
	return Cause(errors.Join(d.Sync(), d.Close()))
}

func openDir(dir string) (*os.File, error) {
	d, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	return d, Cause(err)
}

// IsFault reports whether an error comes from the disk or the host, so that a later attempt may
// succeed. Any other error says something about the file itself, such as that it is absent or
// forbidden.
func IsFault(err error) bool {
	errno, ok := errors.AsType[unix.Errno](err)
	return ok && !slices.Contains([]unix.Errno{unix.ENOENT, unix.ENOTDIR, unix.EACCES, unix.EPERM}, errno)
}

// IsFull reports whether an error says that there is no room.
func IsFull(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EFBIG)
}
