// Package archive keeps a directory of flow files, for a meter or a collector: it names
// them, chains them, finishes the files that a crash left open, and deletes old files.
//
// Others may write to the directory, so names, file times and the state file are
// only hints. What gets signed or deleted is decided by signatures, and by three
// things that carry a MAC under the signing key's secret: the journal, the
// retention index and an open file's checkpoints.
//
// A meter has one file open at a time, so the file's head has its place in the chain. A
// collector has many, so each gets its place when it ends, in its tail. A collector's
// unsigned files belong to no chain. All else is the same for both.
package archive

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/archive/ship"
	"flowprobe/internal/archive/stamp"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
)

// Config says how a directory is kept.
type Config struct {
	Disk        osfile.Disk // nil for the host's file system
	Clock       Clock       // nil for the host's clock
	Dir         string
	Compression filewriter.Compression
	// Collector says that the files are those of transport sessions, and not a meter's.
	Collector bool
	// Signer returns the identity to sign with now, or nil to sign nothing. It is
	// called for every use, also from other goroutines, so the key can change during a run.
	Signer func() *cms.Identity
	// Stamper gets a time-stamp token for each file of the chain. It may be nil. The caller closes it.
	Stamper *stamp.Stamper
	// Shipper gets each sealed file, and retention by age spares those that it still waits for.
	// It may be nil. The caller starts it after Open, and closes it.
	Shipper *ship.Queue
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

// Archive is a directory of flow files that is locked against other probes. For each
// file, the caller calls Create, writes the file, and calls Finish and Seal. Any
// goroutine may use an Archive. Its opener calls Close after all other calls have returned.
type Archive struct {
	cfg      Config
	disk     osfile.Disk
	hasChain bool // false only for a collector that signs nothing
	openedAt time.Time

	// dirMu guards what unchained files need too, so that they never wait for the chain's
	// work on the disk. It is taken after mu.
	dirMu      sync.Mutex
	lock       *osfile.Lock
	lastNumber uint64          // in the name of a collector's latest file
	unfinished map[string]bool // the paths of the files that wait for a recovery
	unindexed  []unindexedFile // unchained files that were sealed since retention last looked

	mu      sync.Mutex // guards the remaining fields
	journal journal
	state   chainState // as the journal has it, or is about to
	// pending has its place in the chain and is not sealed yet. No other file is begun
	// for the chain, or gets a place in it, until pending is sealed.
	pending *File
	// openFiles has, by the number in its name, each file of a collector that may still
	// join the chain. The value is the least Origin.NextPosition that its head may have.
	openFiles     map[uint64]uint64
	firstPosition uint64 // that this run can give a file

	index    retentionIndex
	ages     ageClock
	pruneLog throttle.Log
	// emptyFileDue is the earliest time to write a file whose only purpose is to report deletions.
	emptyFileDue time.Time

	reserve      osfile.Reserve // disk space that lets a run seal its last files on a full disk
	reserveFreed bool           // the run is ending, so the reserve is not taken again
}

// Open locks cfg.Dir, creating it if need be, and continues its chain or starts a new
// one. It seals or quarantines what earlier runs left unfinished; if that fails, it only
// warns, and a meter's Create or a collector's Maintain tries again.
func Open(cfg Config) (*Archive, error) {
	lock, err := osfile.LockDir(cfg.Dir)
	if err != nil {
		return nil, err
	}
	a := &Archive{
		cfg:        cfg,
		disk:       osfile.OrSystem(cfg.Disk),
		hasChain:   !cfg.Collector || cfg.Signer() != nil,
		lock:       lock,
		unfinished: map[string]bool{},
		openFiles:  map[uint64]uint64{},
		ages:       newAgeClock(cfg.Clock, cfg.KeepFor),
	}
	a.openedAt = a.ages.now()
	a.journal = journal{disk: a.disk, path: a.path(journalName)}
	names, err := a.disk.List(cfg.Dir)
	if err == nil && a.hasChain {
		if err = a.resume(names); err == nil {
			err = a.beginRun()
		}
	}
	if err != nil {
		a.release()
		return nil, fmt.Errorf("use directory %s: %w", cfg.Dir, err)
	}
	a.takeStock(names)
	a.openIndex(names)
	a.requestMissingTokens(names)
	a.resumeShipping(names)
	// A full disk must not keep the probe from starting.
	if err := a.recover(); err != nil {
		slog.Warn("an unfinished file cannot be recovered yet", "error", err)
	}
	a.takeReserve()
	return a, nil
}

// beginRun records in the journal that a probe is running, so that the next start
// reports an unknown loss if this run can write nothing more.
//
// A full disk may have no room for that record. An empty journal then tells the next
// start the same, and so does a missing journal beside a chain that has files.
func (a *Archive) beginRun() error {
	tellsOfLoss := a.state.Running || len(a.openFiles) > 0 && a.state.OpenFiles != nil
	a.state.Running = true
	err := a.writeJournal()
	if !osfile.IsFull(err) {
		return err
	}
	if tellsOfLoss { // the journal may stay as it is, and a recovery needs it
		return nil
	}
	if err := a.journal.reset(); err != nil && (a.state.Last.Position == 0 || osfile.Exists(a.journal.path)) {
		return err
	}
	return a.disk.SyncDir(a.cfg.Dir)
}

// SaveUnreported stores in the journal a meter's counters of the time since the last
// finished file. If no file of this run gets to report them, the next start does.
func (a *Archive) SaveUnreported(unreported *manifest.Period) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.state.ThisRun = unreported
	_ = a.writeJournal() // if it fails, the next start says that the loss is unknown
}

func (a *Archive) takeReserve() {
	if !a.reserveFreed {
		a.reserve.Take(a.disk, a.cfg.Dir)
	}
}

// FreeReserve gives up the reserved disk space for good, to make room for the last files of a run.
func (a *Archive) FreeReserve() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.reserveFreed = true
	a.reserve.Release()
}

// Close records that the run has ended in order, and unlocks the directory.
//
// A meter that could not seal its last file passes the counters that no file reports,
// and the number of bytes of the open file that those counters take as stored. The next
// start recovers no more than that. Otherwise the arguments are nil and 0.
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
	a.lock.Close()
}

// Recreate makes the directory, the journal and the state file again, if someone has
// moved or removed the directory or the journal. Otherwise it does nothing.
func (a *Archive) Recreate() error {
	if !a.mu.TryLock() { // sealing, which is what takes long, recreates the journal itself
		return a.recreateDirectory()
	}
	defer a.mu.Unlock()
	return a.recreate()
}

func (a *Archive) recreateDirectory() error {
	a.dirMu.Lock()
	defer a.dirMu.Unlock()
	_, err := a.lock.Renew()
	return err
}

// recreate is Recreate for a caller that holds a.mu.
func (a *Archive) recreate() error {
	if err := a.recreateDirectory(); err != nil || !a.journal.isDisplaced() {
		return err
	}
	a.journal.close()
	a.index.closeFile()
	if a.pending != nil { // the state file names only sealed files
		return a.writeJournal()
	}
	return errors.Join(a.writeJournal(), a.writeStateFile())
}

// Maintain retries the seals and recoveries that failed, and applies retention. A
// collector calls it regularly, since it may have no file to seal for a long time.
//
// Files of the chain are deleted only once a later file reports that. If none has come
// within patience, Maintain seals a file without records for the purpose.
func (a *Archive) Maintain(patience time.Duration) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	defer a.takeReserve()
	err := a.recover()
	a.planRetention(0)
	a.prune(0)
	if !a.hasChainedFilesToPrune() {
		a.emptyFileDue = time.Now().Add(patience)
	} else if !time.Now().Before(a.emptyFileDue) {
		a.emptyFileDue = time.Now().Add(patience)
		err = cmp.Or(a.sealEmptyFile(a.ages.now(), func(*manifest.Tail) {}), err)
	}
	if a.pending != nil || osfile.IsFull(err) {
		a.makeRoom()
	}
	return err
}

func (a *Archive) path(name string) string { return filepath.Join(a.cfg.Dir, name) }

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
