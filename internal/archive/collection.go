package archive

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

const (
	// OpenPrefix starts the name of a collector's signed file until it has its place in the chain.
	OpenPrefix = "open"
	// UnchainedFrom is added to the number in the name of an unsigned file that has the
	// prefix of signed files. That keeps the number apart from the chain's positions.
	UnchainedFrom = 9_000_000_000
	// emptyFileRoom is the size that retention assumes for a file without records.
	emptyFileRoom = 1 << 10
)

// Collection is the chain and the retention of a collector's directory, which has many
// files open at once. A signed file gets its place in the chain only when it ends: the
// place goes into its tail and its final name. Unsigned files belong to no chain.
//
// Any goroutine may use a Collection. Its opener holds the directory's lock, and calls
// Close after all other calls have returned.
type Collection struct {
	cfg       Config
	unchained unchainedFiles // has a lock of its own, which is taken after mu

	mu    sync.Mutex
	chain *Archive // nil if nothing is signed
	// pending has its place in the chain and is not sealed yet. No other file gets a place until it is.
	pending *filewriter.Finished
	// original is the leftover that pending was recovered from, until it is cleared; otherwise nil.
	original *Leftover
	// emptyFileDue is the earliest time to write a file whose only purpose is to report deletions.
	emptyFileDue time.Time
}

// OpenCollection continues the chain of cfg.Dir, or starts one, if cfg.Signer returns an
// identity. The caller has locked the directory, and calls Recover next.
func OpenCollection(cfg Config) (*Collection, error) {
	disk := osfile.OrSystem(cfg.Disk)
	c := &Collection{cfg: cfg}
	c.cfg.Disk = disk
	names, err := disk.List(cfg.Dir)
	if err == nil {
		names = c.unchained.load(&c.cfg, names)
	}
	if err == nil && cfg.Signer() != nil {
		c.chain = &Archive{cfg: cfg, disk: disk}
		c.chain.journal = journal{disk: disk, path: c.chain.path(journalName)}
		if err = c.chain.resume(names); err == nil {
			err = c.chain.beginRun()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("use directory %s: %w", cfg.Dir, err)
	}
	if c.chain != nil {
		c.chain.openIndex(names)
	} else if cfg.retentionIsOn() && osfile.Exists(filepath.Join(cfg.Dir, stateFileName)) {
		slog.Warn("retention leaves the files of the folder's chain alone, since nothing is signed")
	}
	return c, nil
}

// Close tries once more to seal a pending file, and records that the run has ended in order.
func (c *Collection) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.chain != nil {
		_ = c.sealPending() // if it fails, the next start recovers the file
		c.chain.Close(nil, 0)
	}
}

// FinishFunc ends a file with the given tail, and returns the file and the number of its
// flow records. It runs under the Collection's lock, so it must not call Append or Maintain.
type FinishFunc func(manifest.Tail) (_ *filewriter.Finished, records uint64, _ error)

// SessionAttrs returns what the log says of each file that a collector seals.
func SessionAttrs(session *manifest.Session, records uint64, isSigned bool) []slog.Attr {
	return []slog.Attr{
		slog.String("from", session.Exporter.String()), slog.Uint64("records", records), slog.Bool("signed", isSigned),
	}
}

// Append gives an open file the next place in the chain, has finish end it, seals it, and
// returns its final path. name is the file's name while open, and size is its expected
// size, for retention. The Collection must have a signer.
//
// If an error comes with a path, the file has its place, and a later Append or Maintain
// seals it, unless the error is filewriter.ErrGone. Without a path, the file is still the caller's.
func (c *Collection) Append(
	name string, session *manifest.Session, size int64, finish FinishFunc,
) (path string, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	finished, err := c.assignPlace(name, session, size, finish)
	if err != nil {
		return "", err
	}
	return finished.Path, c.sealPending()
}

// assignPlace is the first half of Append: it leaves the finished file as c.pending.
func (c *Collection) assignPlace(
	name string, session *manifest.Session, size int64, finish FinishFunc,
) (*filewriter.Finished, error) {
	if err := c.sealPending(); err != nil {
		return nil, err
	}
	a := c.chain
	finalName := c.finalName(name, session.Transport)
	room := size + a.signatureRoom()
	tail := a.NextTail(room + c.pruneUnchained(room))
	tail.Chain = a.nextPlace(finalName)
	finished, records, err := finish(tail)
	if err != nil {
		return nil, err
	}
	finished.Path = a.path(finalName)
	c.pending = finished
	a.sealedAttrs = SessionAttrs(session, records, true)
	return finished, nil
}

// finalName returns a free name for an open file at the chain's next position. An
// unchained file may have that number, so the time in the name moves on until the name is free.
func (c *Collection) finalName(openName, transport string) string {
	position := c.chain.state.Last.Position + 1
	suffix := filewriter.CompressionOf(openName).Suffix()
	for start := manifest.StartOf(openName); ; start = start.Add(time.Second) {
		name := manifest.Name(transport, start, position) + suffix
		if !osfile.Exists(c.chain.path(name)) {
			return name
		}
	}
}

// sealPending seals c.pending, if there is one. After an error the file stays pending,
// unless someone has removed it: then the next file reports an unknown loss.
func (c *Collection) sealPending() error {
	if c.pending == nil {
		return nil
	}
	if c.original != nil {
		if err := c.dropOriginal(); err != nil {
			return err
		}
	}
	err := c.chain.seal(c.pending, nil)
	if errors.Is(err, filewriter.ErrGone) {
		c.chain.state.LossUnknown = true
	} else if err != nil {
		return err
	}
	c.pending = nil
	return err
}

// Recover seals the unfinished files under OpenPrefix, each as far as its checkpoints
// match under the key, and quarantines a file of which nothing does. isAbandoned is
// given the path that a file was created for, and reports whether nobody writes to the
// file any more. Without a key, Recover only warns, and the files stay for a start that has one.
func (c *Collection) Recover(isAbandoned func(path string) bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.sealPending(); err != nil {
		return err
	}
	names, err := c.cfg.Disk.List(c.cfg.Dir)
	if err != nil {
		return err
	}
	leftovers := leftoversIn(c.cfg.Disk, c.cfg.Dir, OpenPrefix, names)
	leftovers = slices.DeleteFunc(leftovers, func(l Leftover) bool { return !isAbandoned(l.Path) })
	if c.chain == nil && len(leftovers) > 0 {
		slog.Warn("unfinished files of the chain wait for a start that signs; `probe convert` can read them meanwhile",
			"files", len(leftovers), "first", leftovers[0].parts[0])
		return nil
	}
	// At most one file has a place already, and it must be sealed before the others get theirs.
	for i, l := range leftovers {
		if sealed, err := c.completeSealing(l); err != nil {
			return err
		} else if sealed {
			leftovers = slices.Delete(leftovers, i, i+1)
			break
		}
	}
	for _, l := range leftovers {
		if err := c.recoverLeftover(l); err != nil {
			return err
		}
	}
	return nil
}

// completeSealing seals l, under the name in its tail, if the journal has it as the
// chain's last file. It reports whether l is that file.
func (c *Collection) completeSealing(l Leftover) (sealed bool, err error) {
	if !c.chain.state.LastIsOurs {
		return false, nil
	}
	finished, err := l.finishedAs(c.chain.state.Last)
	if finished == nil {
		return false, err
	}
	r := filereader.Reader{OptionsOnly: true, WholeOnly: true}
	if err := r.ReadFile(l.disk, finished.Part); err != nil || r.Tail == nil || r.Tail.Chain == nil {
		return false, err
	}
	finished.Path = c.chain.path(filepath.Base(r.Tail.Chain.Name))
	c.pending, c.original = finished, &l
	c.chain.sealedAttrs = nil
	if r.Head != nil && r.Head.Session != nil {
		c.chain.sealedAttrs = SessionAttrs(r.Head.Session, r.Tail.Records, true)
	}
	return true, c.sealPending()
}

// recoverLeftover seals a copy of the authentic part of l as the chain's next file. If
// not even the head is authentic, it quarantines l.
func (c *Collection) recoverLeftover(l Leftover) error {
	content, err := l.Scan(c.cfg.Signer().Secret(), 0)
	if err != nil {
		return err
	}
	if content.Head.Session == nil {
		count, err := l.quarantine(filereader.RestSuffix, whyUnauthenticated)
		c.chain.state.Quarantined += count
		if count > 0 {
			c.chain.state.LossUnknown = true
		}
		return err
	}
	finish := func(tail manifest.Tail) (*filewriter.Finished, uint64, error) {
		tail.LossUnknown = true
		finished, err := content.Copy(l.disk, l.Path, tail)
		return finished, content.Records, err
	}
	if _, err := c.assignPlace(filepath.Base(l.Path), content.Head.Session, content.size, finish); err != nil {
		return err
	}
	c.original = &l
	return c.sealPending()
}

// dropOriginal records the pending file in the journal, and then clears the leftover that
// it was recovered from. The pending file gets its final name only afterwards, so no
// crash loses the records or seals them twice.
func (c *Collection) dropOriginal() error {
	c.chain.advance(c.pending, nil)
	if err := c.chain.writeJournal(); err != nil {
		return err
	}
	if err := c.original.clearFor(c.pending.Part); err != nil {
		return err
	}
	c.original = nil
	return c.cfg.Disk.SyncDir(c.cfg.Dir)
}

// AddUnchained puts a sealed, unchained file under retention. It deletes nothing: Append and Maintain do.
func (c *Collection) AddUnchained(f *filewriter.Finished) { c.unchained.add(&c.cfg, f) }

// Maintain retries a seal that failed, and applies retention. The owner calls it regularly.
//
// Signed files are deleted only once a later signed file reports that. If none has
// come within patience, Maintain seals a file without records for the purpose.
func (c *Collection) Maintain(patience time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	unchainedSize := c.pruneUnchained(0)
	a := c.chain
	if a == nil || !c.cfg.retentionIsOn() {
		return c.sealPending()
	}
	if err := c.sealPending(); err != nil {
		a.MakeRoom()
		return err
	}
	a.planRetention(unchainedSize)
	if !a.hasFilesToPrune() {
		c.emptyFileDue = time.Now().Add(patience)
	}
	if time.Now().Before(c.emptyFileDue) {
		return nil
	}
	c.emptyFileDue = time.Now().Add(patience)
	err := c.sealEmptyFile(false)
	if osfile.IsFull(err) {
		a.MakeRoom()
	}
	return err
}

// ReportLoss seals a file without records, whose tail says that an unknown number of
// records was lost. The Collection must have a signer.
func (c *Collection) ReportLoss() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sealEmptyFile(true)
}

// sealEmptyFile adds a file to the chain that has only a head and a tail. It has no
// exporter, and names TLS as its transport, so that its name has a prefix of the chain.
func (c *Collection) sealEmptyFile(lossUnknown bool) error {
	name := manifest.Name(OpenPrefix, time.Now(), UnchainedFrom)
	empty := Recoverable{Head: c.cfg.Head}
	empty.Head.Checkpointed = true
	empty.Head.ChainInTail = true
	empty.Head.Session = &manifest.Session{Transport: "tls"}
	finish := func(tail manifest.Tail) (*filewriter.Finished, uint64, error) {
		tail.LossUnknown = tail.LossUnknown || lossUnknown
		finished, err := empty.writeFile(c.cfg.Disk, c.chain.path(name), tail)
		return finished, 0, err
	}
	_, err := c.assignPlace(name, empty.Head.Session, emptyFileRoom, finish)
	return cmp.Or(err, c.sealPending())
}
