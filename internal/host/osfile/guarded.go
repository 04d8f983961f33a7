package osfile

// This file has Disks for a command that may run as root in a directory that others can write to.

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// ErrLink is the error of NoLinks for a symbolic link.
var ErrLink = errors.New("it is a symbolic link")

// NoLinks is the host's Disk, except that it does not read through a symbolic link either.
type NoLinks struct{ System }

// Open implements Disk.
func (d NoLinks) Open(path string, flag int, mode fs.FileMode) (File, error) {
	f, err := d.System.Open(path, flag|unix.O_NOFOLLOW, mode)
	if errors.Is(err, ErrIrregular) {
		if info, _ := d.Stat(path); info != nil && info.Mode()&fs.ModeSymlink != 0 {
			return nil, ErrLink
		}
	}
	return f, err
}

// OwnedLike is the host's Disk, except that new files get the owner and group of Model, as far as the process may give
// them away. Whoever can read Model can then read them.
type OwnedLike struct {
	System
	Model fs.FileInfo
}

// Open implements Disk.
func (d OwnedLike) Open(path string, flag int, mode fs.FileMode) (File, error) {
	f, err := d.System.Open(path, flag, mode)
	file, isOpen := f.(*os.File)
	model, hasOwner := d.Model.Sys().(*syscall.Stat_t)
	if isOpen && hasOwner && flag&os.O_EXCL != 0 && file.Chown(int(model.Uid), int(model.Gid)) != nil {
		_ = file.Chown(-1, int(model.Gid)) // a user other than root may still be in the group
	}
	return f, err
}
