// Package faultdisk simulates the disk under one directory, for tests of crash safety. It can fail any operation, and
// can tell at each step what a power cut would leave.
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

// Disk implements osfile.Disk. It passes operations on to the host's file system, except for syncs, and keeps a model
// of which data and names would be durable. It is safe for concurrent use once Before is set.
type Disk struct {
	// Before, if set, is called ahead of each operation. Operations are numbered from 1, and writes says whether this
	// one needs free space. If Before returns an error, the operation fails with it, and a write is half done.
	Before func(n int, writes bool) error

	real osfile.System

	mu      sync.Mutex       // guards the fields below, and all nodes
	count   int              // operations so far
	names   map[string]*node // the directory as a program sees it
	durable map[string]*node // the directory as of its last sync
	renames []rename         // the changes of names since that sync
}

// New returns a Disk for dir, whose present content counts as synced.
func New(dir string) (*Disk, error) {
	d := &Disk{names: map[string]*node{}, durable: map[string]*node{}}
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

// Operations returns the number of operations so far, including those that failed.
func (d *Disk) Operations() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.count
}

// step counts an operation, and returns the error that Before injects into it.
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

// recordRename notes a change of names that is not durable yet. A creation has an empty from, and its new node in n.
// A removal has an empty to.
func (d *Disk) recordRename(from, to string, n *node) {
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
		d.recordRename("", path, &node{})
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
		d.recordRename(from, to, nil)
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
		d.recordRename(path, "", nil)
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
	d.durable = maps.Clone(d.names)
	d.renames = nil
	return nil
}

// file is an open file of a Disk. Each of its operations but Close and Name counts as a step.
type file struct {
	osfile.File
	disk *Disk
	node *node
}

// recordChange notes a change of content that is not durable yet.
func (f *file) recordChange(c change) {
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
	f.recordChange(change{at: int(at), data: bytes.Clone(b[:n])})
	return n, cmp.Or(failure, err)
}

func (f *file) Truncate(size int64) error {
	if err := f.disk.step(false); err != nil {
		return err
	}
	f.recordChange(change{at: int(size), truncates: true})
	return f.File.Truncate(size)
}

// Sync makes the pending changes durable. If it fails, the pending writes are dropped, as on Linux, so a second Sync
// succeeds without storing them.
func (f *file) Sync() error {
	err := f.disk.step(true)
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	for _, c := range f.node.pending {
		if err == nil || c.truncates {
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
