package osfile

import (
	"crypto/rand"
	"path/filepath"
)

// ReserveName starts the name that a reserve has for a moment.
const ReserveName = ".reserve"

// reserveSize holds a file's last message, its signature and the folder's state.
const reserveSize = 64 << 10

// Reserve holds room on a disk, for the last words of a run. Its file has no
// name, so nobody can take it, and a crash frees it.
type Reserve struct{ file File }

// Take reserves room in a folder, unless that is done or the disk is full.
func (r *Reserve) Take(d Disk, dir string) {
	if r.file != nil {
		return
	}
	f, err := CreatePart(d, filepath.Join(dir, ReserveName), 0o600)
	if err != nil {
		return
	}
	r.file = f
	filling := make([]byte, reserveSize)
	_, _ = rand.Read(filling) // zeros take no room on a disk that compresses
	if err = d.Remove(f.Name()); err == nil {
		_, err = f.WriteAt(filling, 0)
	}
	if err != nil {
		r.Release()
	}
}

// Release gives the room back.
func (r *Reserve) Release() {
	if r.file != nil {
		_ = r.file.Truncate(0) // some file systems free a closed file's blocks only later
		_ = r.file.Close()
		r.file = nil
	}
}
