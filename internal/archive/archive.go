// Package archive keeps a folder of flow files: it names them, chains them,
// finishes those that a crash left open, and deletes old ones.
//
// Others may write to the folder, so names, file times and the state file are
// hints. What gets signed or deleted is decided by signatures, and by what the
// key's secret authenticates: the journal, the ledger and an open file's marks.
//
// A file is sealed in five steps, each of which is on disk before the next: its
// content, the journal, its signature, the state, its name.
package archive

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
)

const prefix = manifest.ChainPrefix

// Config says how a folder is kept.
type Config struct {
	Disk        osfile.Disk // nil for the host's
	Dir         string
	Compression filewriter.Compression
	// Signer returns the identity to sign with now, or nil.
	Signer  func() *cms.Identity
	Stamper *Stamper
	// Retention deletes the oldest files beyond this age or total size; 0 is no limit.
	KeepFor  time.Duration
	KeepSize int64
	// Head starts a file that only states an earlier run's losses.
	Head manifest.Head
	// Live says that the start must not wait long for old files to be read.
	Live bool
}

// Archive is a folder that this process alone writes to. One goroutine owns it.
type Archive struct {
	cfg  Config
	disk osfile.Disk
	// sealedAttrs is what the log says of the file that is being sealed, besides its place in the chain.
	sealedAttrs []slog.Attr
	lock        *osfile.Lock // nil under a Collection, whose owner has it
	reserve     osfile.Reserve
	journal     journal
	ledger      ledger
	pruneLog    throttle.Log

	facts     facts // as the journal has them, or is about to
	beforeEnd facts // of the last file, should that be taken away while it is sealed
	ending    bool  // the reserve is given up
	recovered bool  // nothing is left of an earlier run
}

// Open takes a folder over, and picks up its chain.
func Open(cfg Config) (*Archive, error) {
	lock, err := osfile.LockDir(cfg.Dir)
	if err != nil {
		return nil, err
	}
	a := &Archive{cfg: cfg, disk: osfile.OrSystem(cfg.Disk), lock: lock}
	a.journal = journal{disk: a.disk, path: a.path(journalName)}
	names, err := a.disk.List(cfg.Dir)
	if err == nil {
		err = a.resume(names)
	}
	if err == nil {
		err = a.begin()
	}
	if err != nil {
		a.release()
		return nil, fmt.Errorf("use folder %s: %w", cfg.Dir, err)
	}
	a.openLedger(names)
	a.stampMissed(names)
	// A full disk must not keep the probe from starting: Next tries again.
	if err := a.recover(); err != nil {
		slog.Warn("an unfinished file cannot be recovered yet", "error", err)
	}
	a.reserve.Take(a.disk, cfg.Dir)
	return a, nil
}

// begin notes that a probe is running, so that the next start knows of a run
// that could write nothing more. On a full disk an empty journal says as much.
func (a *Archive) begin() error {
	a.facts.Running = true
	err := a.save()
	if !osfile.IsFull(err) {
		return err
	}
	if err := a.journal.reset(); err != nil && (a.facts.Last.Position == 0 || osfile.Exists(a.journal.path)) {
		return err // otherwise the want of a journal says it too
	}
	return a.disk.SyncDir(a.cfg.Dir)
}

func (a *Archive) save() error { return a.journal.write(&a.facts, a.cfg.Signer().Secret()) }

// SaveUnreported keeps the account of the time since the last file for the next start,
// in case no file of this run gets to state it.
func (a *Archive) SaveUnreported(unstated *manifest.Period) {
	a.facts.Current = unstated
	_ = a.save() // if it fails, the next start says that the loss is unknown
}

// FreeReserve makes room for the last file of a run.
func (a *Archive) FreeReserve() {
	a.ending = true
	a.reserve.Release()
}

// Close releases the folder. If there is an account that no file states, the
// open file had so many bytes stored.
func (a *Archive) Close(unstated *manifest.Period, stored int64) {
	a.facts.Running = false
	if stored > 0 {
		a.facts.Stored = stored
	}
	a.FreeReserve()
	a.SaveUnreported(unstated)
	a.release()
}

func (a *Archive) release() {
	if a.ledger.stop != nil {
		a.ledger.stop()
	}
	a.ledger.closeFile()
	a.journal.close()
	if a.lock != nil {
		a.lock.Close()
	}
}

// Recreate makes the folder and its state again, if someone has removed them.
func (a *Archive) Recreate() error {
	renewed, err := false, error(nil)
	if a.lock != nil {
		renewed, err = a.lock.Renew()
	}
	if err != nil || !renewed && !a.journal.isDisplaced() {
		return err
	}
	a.journal.close()
	a.ledger.closeFile()
	return errors.Join(a.save(), a.saveState())
}

// isOfChain reports whether a name's prefix is that of the chain's files.
func (a *Archive) isOfChain(kind string) bool {
	return manifest.IsChained(kind) && (kind == prefix) == (a.lock != nil)
}

func (a *Archive) path(name string) string { return filepath.Join(a.cfg.Dir, name) }

// next returns the place of the file that follows the last sealed one.
func (a *Archive) next(name string) *manifest.Chain {
	return &manifest.Chain{ID: a.facts.Chain, Position: a.facts.Last.Position + 1, Previous: a.facts.Last.SHA256, Name: name}
}

// Next creates the file that follows the last sealed one, and completes its head.
func (a *Archive) Next(start time.Time, head *manifest.Head) (*filewriter.File, error) {
	if err := a.Recreate(); err != nil {
		return nil, err
	}
	if err := a.recover(); err != nil {
		return nil, err
	}
	name := a.nextName(start)
	if err := a.makeWay(name); err != nil {
		return nil, err
	}
	secret := a.cfg.Signer().Secret()
	if a.facts.Marked != (secret != nil) {
		a.facts.Marked = secret != nil
		_ = a.save() // or else the file's sealing does
	}
	f, err := filewriter.Create(a.path(name), filewriter.Options{Disk: a.disk, Compression: a.cfg.Compression, Secret: marksKey(secret)})
	if err != nil {
		return nil, err
	}
	if err := a.disk.SyncDir(a.cfg.Dir); err != nil {
		f.Discard()
		return nil, fmt.Errorf("create %s: %w", f.Path(), err)
	}
	head.Chain, head.Checkpointed = a.next(name), secret != nil
	return f, nil
}

// marksKey has unsigned files marked too, since marks also show what a power cut tore.
func marksKey(secret []byte) []byte { return append([]byte{}, secret...) }

func (a *Archive) nextName(start time.Time) string {
	return manifest.Name(prefix, start, a.facts.Last.Position+1) + a.cfg.Compression.Suffix()
}

// NextTail returns what the next file has to state, if it takes so much room.
func (a *Archive) NextTail(room int64) manifest.Tail {
	a.retain(room)
	return manifest.Tail{LossUnknown: a.facts.LossUnknown, Quarantined: a.facts.SetAside, SealedAt: time.Now().UTC().Truncate(time.Second), Retention: a.facts.Retention}
}

// Seal signs a file that Next made, and adds it to the chain. After an error it
// can be called again, unless that is filewriter.ErrGone.
func (a *Archive) Seal(f *filewriter.Finished) error {
	err := a.seal(f, nil)
	if err == nil && !a.ending {
		a.reserve.Take(a.disk, a.cfg.Dir)
	}
	return err
}

// advance makes f the chain's last file, unless it is.
func (a *Archive) advance(f *filewriter.Finished, unstated *manifest.Period) {
	_, position := manifest.ParseName(filepath.Base(f.Path))
	if link := (manifest.ChainLink{Position: position, SHA256: hex.EncodeToString(f.Digest[:])}); link != a.facts.Last {
		a.beforeEnd = a.facts
		a.facts.advance(link, unstated)
	}
}

// seal leaves unstated as the account of this run that no file has.
func (a *Archive) seal(f *filewriter.Finished, unstated *manifest.Period) error {
	a.advance(f, unstated)
	id := a.cfg.Signer()
	makeWay, sign := func() error { return a.makeWayToSeal(f) }, func() error { return f.Sign(id) }
	for _, step := range []func() error{a.Recreate, makeWay, a.save, sign, a.saveState, f.Publish} {
		err := step()
		if errors.Is(err, filewriter.ErrGone) {
			a.facts = a.beforeEnd
			_, _ = a.saveState(), a.save() // or else the next file's sealing does it
		}
		if err != nil {
			return err
		}
	}
	a.logSealed(f)
	a.enter(f)
	a.prune()
	return nil
}

func (a *Archive) logSealed(f *filewriter.Finished) {
	attrs := append([]slog.Attr{slog.String("file", f.Path)}, a.sealedAttrs...)
	attrs = append(attrs, slog.String("chain", a.facts.Chain), slog.String("link", a.facts.Last.String()))
	slog.LogAttrs(context.Background(), slog.LevelInfo, "sealed", attrs...)
	a.cfg.Stamper.Add(f.Path, f.Digest[:])
}

// checker reads files whoever has signed them, and tells by whom. A probe that
// signs nothing has no more than their word to go by.
func (a *Archive) checker() (c *audit.Checker, own string) {
	c = &audit.Checker{Disk: a.disk, Trust: cms.Trust{Anyone: true}, Unsigned: true}
	if id := a.cfg.Signer(); id != nil {
		c.Own, c.Unsigned, own = id.Chain[0], false, cms.KeyOf(id.Chain[0])
	}
	return c, own
}
