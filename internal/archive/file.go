package archive

// This file names and begins the files of an archive.

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix/manifest"
)

const (
	// openPrefix starts the name of a collector's signed file until it has its place in the chain.
	openPrefix = "open"
	// unchainedFrom is added to the number in the name of an unsigned file that has the
	// prefix of signed files. That keeps the number apart from the chain's positions.
	unchainedFrom = 9_000_000_000
)

// File is a file of an archive, from Create until it is sealed, abandoned or discarded.
// One goroutine owns it.
type File struct {
	*filewriter.File               // nil for a file that the archive writes by itself
	Head             manifest.Head // for the owner to write first

	path      string // that it was created for; a collector's signed file is sealed under another
	isChained bool
	// original is the leftover that the file was recovered from, until that is cleared; otherwise nil.
	original *leftover

	// These are set when the file is finished:
	finished *filewriter.Finished
	records  uint64
	// stateBefore is restored if someone removes the file while it is being sealed.
	stateBefore chainState
	gone        error // wraps filewriter.ErrGone if that has happened
}

// isOwnPrefix reports whether this kind of archive gives its files names with the prefix.
func (a *Archive) isOwnPrefix(prefix string) bool {
	if a.cfg.Collector {
		return slices.Contains([]string{openPrefix, "udp", "tcp", "sctp", "tls", "dtls"}, prefix)
	}
	return prefix == manifest.ChainPrefix
}

// Create begins a file that is named for the time start, and completes its head. For a
// collector, head must have a session; the file joins the chain if there is a key and
// the exporter has proved who it is. A meter's Create first tries again any recovery that
// has failed, and fails if that does, since the recovered file comes first in the chain.
func (a *Archive) Create(start time.Time, head manifest.Head) (*File, error) {
	f := &File{Head: head}
	f.isChained = !a.cfg.Collector || a.hasChain && head.Session.ExporterCertificate != nil
	if !f.isChained {
		if err := a.recreateDirectory(); err != nil {
			return nil, err
		}
		f.path = a.newPath(head.Session.Transport, start)
		return f, a.createOnDisk(f, nil)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	catchUp := a.recover
	if a.cfg.Collector {
		catchUp = a.sealPending
	}
	for _, step := range []func() error{a.recreate, catchUp, func() error { return a.nameChained(f, start) }} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	// A recovery needs the journal, which a full disk may have refused, or a new key cannot read.
	secret := a.cfg.Signer().Secret()
	if !a.journal.isOurs || !bytes.Equal(secret, a.journal.secret) {
		_ = a.writeJournal() // sealing the file tries again
	}
	err := a.createOnDisk(f, checkpointKey(secret))
	if err == nil && f.Head.ChainInTail {
		a.openFiles[f.number()] = a.firstPosition
	}
	return f, err
}

// checkpointKey returns a copy of secret that is never nil. A meter's unsigned files thus
// get checkpoints too, under an empty key, since checkpoints also show what a power cut tore.
func checkpointKey(secret []byte) []byte { return append([]byte{}, secret...) }

// createOnDisk durably creates f at f.path, with checkpoints unless secret is nil.
func (a *Archive) createOnDisk(f *File, secret []byte) (err error) {
	options := filewriter.Options{Disk: a.disk, Compression: a.cfg.Compression, Secret: secret}
	if f.File, err = filewriter.Create(f.path, options); err != nil {
		return err
	}
	if err := a.disk.SyncDir(a.cfg.Dir); err != nil {
		f.Discard()
		return fmt.Errorf("create %s: %w", f.path, err)
	}
	return nil
}

// nameChained gives a new file of the chain its path, and writes into its head where the chain stands.
func (a *Archive) nameChained(f *File, start time.Time) error {
	next := a.state.Last.Position + 1
	f.Head.Checkpointed = a.cfg.Signer() != nil
	if a.cfg.Collector {
		f.path = a.newPath(openPrefix, start)
		f.Head.ChainInTail = true
		f.Head.Origin = &manifest.Origin{ChainID: a.state.ChainID, NextPosition: next}
		return nil
	}
	name := manifest.Name(manifest.ChainPrefix, start, next) + a.cfg.Compression.Suffix()
	f.path = a.path(name)
	f.Head.Chain = a.nextPlace(name)
	return a.freeName(name)
}

// nextPlace returns the place in the chain of a file with this name that follows the last file.
func (a *Archive) nextPlace(name string) *manifest.Chain {
	last := a.state.Last
	return &manifest.Chain{ID: a.state.ChainID, Position: last.Position + 1, Previous: last.SHA256, Name: name}
}

// newPath returns the path of a collector's new file, with the next number that is free.
// Nothing that the exporter sends goes into it.
func (a *Archive) newPath(prefix string, start time.Time) string {
	a.dirMu.Lock()
	defer a.dirMu.Unlock()
	for {
		a.lastNumber++
		number := a.lastNumber
		if a.hasChain && manifest.IsChained(prefix) {
			number += unchainedFrom
		}
		path := a.path(manifest.Name(prefix, start, number) + a.cfg.Compression.Suffix())
		if !filewriter.IsTaken(path) {
			return path
		}
	}
}

// number returns the number in the name that f was created for.
func (f *File) number() uint64 {
	_, number := manifest.ParseName(filepath.Base(f.path))
	return number
}

// Abandon closes a file that cannot be finished, and leaves what it has stored to a recovery.
func (a *Archive) Abandon(f *File) {
	f.Abandon()
	a.setUnfinished(f.path, true)
}

// Discard closes and removes a file that holds nothing worth keeping.
func (a *Archive) Discard(f *File) {
	f.Discard()
	if f.Head.ChainInTail {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.openFiles, f.number())
	}
}
