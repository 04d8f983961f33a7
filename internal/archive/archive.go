// Package archive keeps a folder of flow files: it names them, chains them,
// finishes those that a crash left open, and deletes old ones.
//
// A file is sealed in four steps, each of which is on disk before the next:
// its content, its signature, the folder's state, its name. After a crash, a
// temporary file that the state vouches for gets its name, and any other is
// recovered.
package archive

import (
	"crypto/rand"
	"encoding/hex"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
)

const prefix = "flows"

// Config says how a folder is kept.
type Config struct {
	Dir         string
	Compression filewriter.Compression
	// Signer returns the identity to sign with now, or nil.
	Signer func() *cms.Identity
	// Retention deletes the oldest files beyond this age or total size; 0 is no limit.
	KeepFor  time.Duration
	KeepSize int64
}

// Archive is a folder that this process alone writes to. One goroutine owns it.
type Archive struct {
	cfg       Config
	lock      *os.File
	state     state
	recovered bool // nothing is left of an earlier run
}

// Open takes a folder over, and picks up its chain.
func Open(cfg Config) (*Archive, error) {
	lock, err := osfile.LockDir(cfg.Dir)
	if err != nil {
		return nil, err
	}
	a := &Archive{cfg: cfg, lock: lock}
	if err := a.loadState(); err != nil {
		a.Close()
		return nil, err
	}
	if a.state.Chain == "" {
		id := make([]byte, 16)
		_, _ = rand.Read(id) // it never fails
		a.state = state{Chain: hex.EncodeToString(id)}
	}
	// A full disk must not keep the probe from starting: Next tries again.
	if err := a.recover(); err != nil {
		slog.Warn("an unfinished file cannot be recovered yet", "error", err)
	}
	return a, nil
}

// Close releases the folder.
func (a *Archive) Close() { _ = a.lock.Close() }

func (a *Archive) path(name string) string { return filepath.Join(a.cfg.Dir, name) }

// next returns the place of the file that follows the last sealed one.
func (a *Archive) next(name string) *manifest.Chain {
	return &manifest.Chain{ID: a.state.Chain, Position: a.state.Last.Position + 1, Previous: a.state.Last.SHA256, Name: name}
}

// Next creates the file that follows the last sealed one.
func (a *Archive) Next(start time.Time) (*filewriter.File, *manifest.Chain, error) {
	if err := a.recover(); err != nil {
		a.Retain(0)
		return nil, nil, err
	}
	name := manifest.Name(prefix, start, a.state.Last.Position+1) + a.cfg.Compression.Suffix()
	f, err := filewriter.Create(a.path(name), a.cfg.Compression, false)
	if err != nil {
		return nil, nil, err
	}
	_ = a.lock.Sync() // so that the name survives a power cut; a failing disk shows at the first write
	return f, a.next(name), nil
}

// Seal signs a file that Next made, and adds it to the chain. After an error
// it can be called again.
func (a *Archive) Seal(f *filewriter.Finished) error {
	_, position := manifest.ParseName(filepath.Base(f.Path))
	if link := (manifest.Link{Position: position, SHA256: hex.EncodeToString(f.Digest[:])}); link != a.state.Last {
		if err := f.Sign(a.cfg.Signer()); err != nil {
			return err
		}
		next := a.state
		next.Last = link
		if err := a.saveState(next); err != nil {
			return err
		}
	}
	if err := f.Publish(); err != nil {
		return err
	}
	slog.Info("sealed", "file", f.Path, "chain", a.state.Chain, "link", a.state.Last.String())
	return nil
}
