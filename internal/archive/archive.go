// Package archive keeps a directory of flow files: it names them, chains them,
// finishes the files that a crash left open, and deletes old files.
//
// Others may write to the directory, so names, file times and the state file are
// only hints. What gets signed or deleted is decided by signatures, and by three
// things that carry a MAC under the signing key's secret: the journal, the
// retention index and an open file's checkpoints.
//
// A file is sealed in five steps, each of which is on disk before the next: its
// content, the journal, its signature, the state file, its final name.
//
// A meter, which has one file open at a time, uses an Archive. A collector, which
// has many, uses a Collection.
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

// Config says how a directory is kept.
type Config struct {
	Disk        osfile.Disk // nil for the host's file system
	Dir         string
	Compression filewriter.Compression
	// Signer returns the identity to sign with now, or nil to sign nothing. It is
	// called for every use, also from other goroutines, so the key can change during a run.
	Signer func() *cms.Identity
	// Stamper gets a time-stamp token for each sealed file. It may be nil. The caller closes it.
	Stamper *Stamper
	// KeepFor and KeepSize are the limits of retention, which deletes the oldest files
	// beyond this age or this total size in bytes. 0 is no limit.
	KeepFor  time.Duration
	KeepSize int64
	// Head starts the files without records that the archive writes by itself, to
	// report losses or deletions.
	Head manifest.Head
	// Live makes Open wait at most liveWait for retention to verify the existing files.
	Live bool
}

// retentionIsOn reports whether there is a limit on age or size.
func (c *Config) retentionIsOn() bool { return c.KeepFor > 0 || c.KeepSize > 0 }

// isTooOld reports whether a file that was sealed at the given time is beyond the age limit.
func (c *Config) isTooOld(sealedAt time.Time) bool {
	return c.KeepFor > 0 && time.Since(sealedAt) > c.KeepFor
}

// isTooLarge reports whether a total of size bytes is beyond the size limit.
func (c *Config) isTooLarge(size int64) bool { return c.KeepSize > 0 && size > c.KeepSize }

// Archive is the chain of files in a directory that is locked against other probes.
// For each file, the caller calls Next, writes the file, ends it with NextTail's
// trailer, and calls Seal. One goroutine owns the Archive and must Close it.
type Archive struct {
	cfg  Config
	disk osfile.Disk
	// sealedAttrs is what the log says of the file that is being sealed, besides its place in the chain.
	sealedAttrs []slog.Attr
	lock        *osfile.Lock   // nil under a Collection, whose owner holds the lock
	reserve     osfile.Reserve // disk space that lets a run seal its last file on a full disk
	journal     journal
	index       retentionIndex
	pruneLog    throttle.Log

	state chainState // as the journal has it, or is about to
	// stateBeforeLast is the state before the last file was added. It is restored if
	// someone removes that file while it is being sealed.
	stateBeforeLast chainState
	reserveFreed    bool // the run is ending, so the reserve is not taken again
	recovered       bool // every unfinished file and unreported loss of earlier runs is dealt with
}

// Open locks cfg.Dir, creating it if need be, and continues its chain or starts a new
// one. It seals or quarantines what earlier runs left unfinished; if that fails, it only
// warns, and Next tries again.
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
		err = a.beginRun()
	}
	if err != nil {
		a.release()
		return nil, fmt.Errorf("use directory %s: %w", cfg.Dir, err)
	}
	a.openIndex(names)
	a.requestMissingTokens(names)
	// A full disk must not keep the probe from starting.
	if err := a.recover(); err != nil {
		slog.Warn("an unfinished file cannot be recovered yet", "error", err)
	}
	a.reserve.Take(a.disk, cfg.Dir)
	return a, nil
}

// beginRun records in the journal that a probe is running, so that the next start
// reports an unknown loss if this run can write nothing more.
//
// A full disk may have no room for that record. An empty journal then tells the next
// start the same, and so does a missing journal beside a chain that has files.
func (a *Archive) beginRun() error {
	a.state.Running = true
	err := a.writeJournal()
	if !osfile.IsFull(err) {
		return err
	}
	if err := a.journal.reset(); err != nil && (a.state.Last.Position == 0 || osfile.Exists(a.journal.path)) {
		return err
	}
	return a.disk.SyncDir(a.cfg.Dir)
}

func (a *Archive) writeJournal() error { return a.journal.write(&a.state, a.cfg.Signer().Secret()) }

// SaveUnreported stores in the journal the counters of the time since the last sealed
// file. If no file of this run gets to report them, the next start does.
func (a *Archive) SaveUnreported(unreported *manifest.Period) {
	a.state.ThisRun = unreported
	_ = a.writeJournal() // if it fails, the next start says that the loss is unknown
}

// FreeReserve gives up the reserved disk space for good, to make room for the last file of a run.
func (a *Archive) FreeReserve() {
	a.reserveFreed = true
	a.reserve.Release()
}

// Close records that the run has ended in order, and unlocks the directory.
//
// A run that could not seal its last file passes the counters that no file reports,
// and the number of bytes of the open file that those counters take as stored. The next
// start recovers no more than that. After a clean end, the arguments are nil and 0.
func (a *Archive) Close(unreported *manifest.Period, openFileSize int64) {
	a.state.Running = false
	if openFileSize > 0 {
		a.state.OpenFileSize = openFileSize
	}
	a.FreeReserve()
	a.SaveUnreported(unreported)
	a.release()
}

// release cancels the index's scan, closes all files and unlocks the directory. It writes nothing.
func (a *Archive) release() {
	if a.index.cancelScan != nil {
		a.index.cancelScan()
	}
	a.index.closeFile()
	a.journal.close()
	if a.lock != nil {
		a.lock.Close()
	}
}

// Recreate makes the directory, the journal and the state file again, if someone has
// moved or removed the directory or the journal. Otherwise it does nothing.
func (a *Archive) Recreate() (err error) {
	dirIsNew := false
	if a.lock != nil {
		dirIsNew, err = a.lock.Renew()
	}
	if err != nil || !dirIsNew && !a.journal.isDisplaced() {
		return err
	}
	a.journal.close()
	a.index.closeFile()
	return errors.Join(a.writeJournal(), a.writeStateFile())
}

// isChainPrefix reports whether the names of this chain's files can have the prefix: "flows"
// for a meter, and "tls" or "dtls" for a collector.
func (a *Archive) isChainPrefix(prefix string) bool {
	isMeter := a.lock != nil
	return manifest.IsChained(prefix) && (prefix == manifest.ChainPrefix) == isMeter
}

func (a *Archive) path(name string) string { return filepath.Join(a.cfg.Dir, name) }

// nextPlace returns the place in the chain of a file with this name that follows the last sealed file.
func (a *Archive) nextPlace(name string) *manifest.Chain {
	last := a.state.Last
	return &manifest.Chain{ID: a.state.ChainID, Position: last.Position + 1, Previous: last.SHA256, Name: name}
}

// Next creates the file that follows the last sealed file, named for a period that begins
// at start. It sets head.Chain and head.Checkpointed; the caller writes the head. Any
// recovery that Open could not complete comes first, and Next fails while that does.
func (a *Archive) Next(start time.Time, head *manifest.Head) (*filewriter.File, error) {
	if err := a.Recreate(); err != nil {
		return nil, err
	}
	if err := a.recover(); err != nil {
		return nil, err
	}
	name := a.nextName(start)
	if err := a.freeName(name); err != nil {
		return nil, err
	}
	secret := a.cfg.Signer().Secret()
	hasKey := secret != nil
	if a.state.Checkpointed != hasKey {
		a.state.Checkpointed = hasKey
		_ = a.writeJournal() // sealing the file writes the journal again
	}
	options := filewriter.Options{Disk: a.disk, Compression: a.cfg.Compression, Secret: checkpointKey(secret)}
	f, err := filewriter.Create(a.path(name), options)
	if err != nil {
		return nil, err
	}
	if err := a.disk.SyncDir(a.cfg.Dir); err != nil {
		f.Discard()
		return nil, fmt.Errorf("create %s: %w", f.Path(), err)
	}
	head.Chain = a.nextPlace(name)
	head.Checkpointed = hasKey
	return f, nil
}

// checkpointKey returns a copy of secret that is never nil. Unsigned files thus get
// checkpoints too, under an empty key, since checkpoints also show what a power cut tore.
func checkpointKey(secret []byte) []byte { return append([]byte{}, secret...) }

func (a *Archive) nextName(start time.Time) string {
	return manifest.Name(manifest.ChainPrefix, start, a.state.Last.Position+1) + a.cfg.Compression.Suffix()
}

// NextTail applies retention, reserving room bytes for the next file, and returns that
// file's tail without its counters. The files that the tail declares deleted stay on
// disk until Seal.
func (a *Archive) NextTail(room int64) manifest.Tail {
	a.planRetention(room)
	return manifest.Tail{
		LossUnknown: a.state.LossUnknown,
		Quarantined: a.state.Quarantined,
		SealedAt:    time.Now().UTC().Truncate(time.Second),
		Retention:   a.state.Retention,
	}
}

// Seal signs a file that Next made, gives it its final name, logs its chain link, and
// deletes the files that are beyond retention. After an error it can be called again
// with the same file, unless the error is filewriter.ErrGone.
func (a *Archive) Seal(f *filewriter.Finished) error {
	err := a.seal(f, nil)
	if err == nil && !a.reserveFreed {
		a.reserve.Take(a.disk, a.cfg.Dir)
	}
	return err
}

// advance records f, in memory, as the chain's last file. It is idempotent, so a failed seal can be retried.
func (a *Archive) advance(f *filewriter.Finished, unreported *manifest.Period) {
	_, position := manifest.ParseName(filepath.Base(f.Path))
	link := manifest.ChainLink{Position: position, SHA256: hex.EncodeToString(f.Digest[:])}
	if link != a.state.Last {
		a.stateBeforeLast = a.state
		a.state.advance(link, unreported)
	}
}

// seal takes f through the steps of sealing, each of which can be repeated. unreported
// holds the counters of this run that f does not report, if any; they stay in the journal.
func (a *Archive) seal(f *filewriter.Finished, unreported *manifest.Period) error {
	a.advance(f, unreported)
	id := a.cfg.Signer()
	steps := []func() error{
		a.Recreate,
		func() error { return a.freeNamesForSealing(f) },
		a.writeJournal,
		func() error { return f.Sign(id) },
		a.writeStateFile,
		f.Publish,
	}
	for _, step := range steps {
		err := step()
		if errors.Is(err, filewriter.ErrGone) {
			a.state = a.stateBeforeLast
			// If these fail, sealing the next file writes both.
			_ = a.writeStateFile()
			_ = a.writeJournal()
		}
		if err != nil {
			return err
		}
	}
	a.announceSealed(f)
	a.addToIndex(f)
	a.prune()
	return nil
}

// announceSealed logs the chain link of f, the last file, and asks for its time-stamp
// token. `probe verify --links` reads these log lines.
func (a *Archive) announceSealed(f *filewriter.Finished) {
	attrs := append([]slog.Attr{slog.String("file", f.Path)}, a.sealedAttrs...)
	attrs = append(attrs, slog.String("chain", a.state.ChainID), slog.String("link", a.state.Last.String()))
	slog.LogAttrs(context.Background(), slog.LevelInfo, "sealed", attrs...)
	a.cfg.Stamper.Add(f.Path, f.Digest[:])
}

// newChecker returns a checker that accepts any signer, and the probe's own key as
// cms.KeyOf names it, so that the caller can tell its own files from others. If the
// probe signs nothing, ownKey is empty and the checker accepts unsigned files too.
func (a *Archive) newChecker() (checker *audit.Checker, ownKey string) {
	checker = &audit.Checker{Disk: a.disk, Trust: cms.Trust{Anyone: true}}
	id := a.cfg.Signer()
	if id == nil {
		checker.AcceptUnsigned = true
		return checker, ""
	}
	checker.Own = id.Chain[0]
	return checker, cms.KeyOf(id.Chain[0])
}
