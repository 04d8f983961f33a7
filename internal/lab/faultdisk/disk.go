// Package faultdisk is a disk for one folder that fails on demand, and knows at
// each step what a power cut would leave.
package faultdisk

import (
	"bytes"
	"cmp"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"sync"

	"flowprobe/internal/host/osfile"
)

// Disk implements osfile.Disk on the host's, without ever waiting for that.
type Disk struct {
	// Before, if it is set, is called ahead of each operation, counted from 1. If it
	// returns an error, the operation fails, and a write is half done.
	Before func(n int, writes bool) error

	real osfile.System
	dir  string

	mu      sync.Mutex
	count   int
	names   map[string]*node // as a program sees them
	durable map[string]*node // as they are on disk
	renames []rename         // since the folder was synced
}

// New takes all that the folder has for synced.
func New(dir string) (*Disk, error) {
	d := &Disk{dir: dir, names: map[string]*node{}, durable: map[string]*node{}}
	names, err := d.real.List(dir)
	for _, name := range names {
		n := &node{}
		if n.durable, err = os.ReadFile(filepath.Join(dir, name)); err != nil {
			break
		}
		d.names[name], d.durable[name] = n, n
	}
	return d, err
}

// Operations returns how many there have been.
func (d *Disk) Operations() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.count
}

func (d *Disk) step(writes bool) error {
	d.mu.Lock()
	d.count++
	n := d.count
	d.mu.Unlock()
	if d.Before == nil {
		return nil
	}
	return d.Before(n, writes)
}

// rename notes a change of names. Either may be empty.
func (d *Disk) rename(from, to string, n *node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	r := rename{filepath.Base(from), filepath.Base(to), n}
	if n == nil {
		r.node = d.names[r.from]
	}
	r.apply(d.names)
	d.renames = append(d.renames, r)
}

// Open implements osfile.Disk.
func (d *Disk) Open(path string, flag int, mode fs.FileMode) (osfile.File, error) {
	if err := d.step(flag&os.O_CREATE != 0); err != nil {
		return nil, err
	}
	f, err := d.real.Open(path, flag, mode)
	if err != nil {
		return nil, err
	}
	if flag&os.O_CREATE != 0 { // always with O_EXCL
		d.rename("", path, &node{})
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return &file{f, d, d.names[filepath.Base(path)]}, nil
}

// Stat implements osfile.Disk.
func (d *Disk) Stat(path string) (fs.FileInfo, error) {
	if err := d.step(false); err != nil {
		return nil, err
	}
	return d.real.Stat(path)
}

// Rename implements osfile.Disk.
func (d *Disk) Rename(from, to string, replace bool) error {
	err := d.step(true)
	if err == nil {
		err = d.real.Rename(from, to, replace)
	}
	if err == nil {
		d.rename(from, to, nil)
	}
	return err
}

// Remove implements osfile.Disk.
func (d *Disk) Remove(path string) error {
	err := d.step(false)
	if err == nil {
		err = d.real.Remove(path)
	}
	if err == nil {
		d.rename(path, "", nil)
	}
	return err
}

// List implements osfile.Disk.
func (d *Disk) List(dir string) ([]string, error) {
	if err := d.step(false); err != nil {
		return nil, err
	}
	return d.real.List(dir)
}

// SyncDir implements osfile.Disk.
func (d *Disk) SyncDir(string) error {
	if err := d.step(false); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.durable, d.renames = maps.Clone(d.names), nil
	return nil
}

type file struct {
	osfile.File
	disk *Disk
	node *node
}

func (f *file) note(c change) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	f.node.pending = append(f.node.pending, c)
}

func (f *file) Read(b []byte) (int, error) {
	if err := f.disk.step(false); err != nil {
		return 0, err
	}
	return f.File.Read(b)
}

func (f *file) ReadAt(b []byte, at int64) (int, error) {
	if err := f.disk.step(false); err != nil {
		return 0, err
	}
	return f.File.ReadAt(b, at)
}

func (f *file) WriteAt(b []byte, at int64) (int, error) {
	failure := f.disk.step(true)
	if failure != nil {
		b = b[:len(b)/2]
	}
	n, err := f.File.WriteAt(b, at)
	f.note(change{at: int(at), data: bytes.Clone(b[:n])})
	return n, cmp.Or(failure, err)
}

func (f *file) Truncate(size int64) error {
	if err := f.disk.step(false); err != nil {
		return err
	}
	f.note(change{at: int(size), cuts: true})
	return f.File.Truncate(size)
}

// Sync forgets the data that it fails to write, as Linux does.
func (f *file) Sync() error {
	err := f.disk.step(true)
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	for _, c := range f.node.pending {
		if err == nil || c.cuts {
			f.node.durable = c.apply(bytes.Clone(f.node.durable))
		}
	}
	f.node.pending = nil
	return err
}

func (f *file) Stat() (fs.FileInfo, error) {
	if err := f.disk.step(false); err != nil {
		return nil, err
	}
	return f.File.Stat()
}
