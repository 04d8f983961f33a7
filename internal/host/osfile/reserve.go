package osfile

import (
	"crypto/rand"
	"path/filepath"
)

// ReserveName starts the name of a reserve's file, between its creation and its unlinking.
const ReserveName = ".reserve"

// reserveSize has room for a file's last message, its signature and the directory's state.
const reserveSize = 64 << 10

// Reserve holds space on a disk, so that a run can still finish its files when the disk is full.
// Its file is unlinked, so nobody can take it, and a crash frees it. The zero value holds nothing.
// One goroutine owns it.
type Reserve struct{ file File }

// Take reserves space on the disk of dir, unless r holds some already. If that fails, as on a full
// disk, r stays empty.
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

// Release frees the space, if r holds any.
func (r *Reserve) Release() {
	if r.file != nil {
		_ = r.file.Truncate(0) // some file systems free a closed file's blocks only later
		_ = r.file.Close()
		r.file = nil
	}
}
