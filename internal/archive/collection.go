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

// OpenPrefix starts the name of a collector's file until it has its place in the chain.
const OpenPrefix = "open"

// Collection is the chain and the retention of a collector's folder, which has
// many files open at once. A signed one gets its place, in its tail and in its
// name, when it ends. Any goroutine may use it.
type Collection struct {
	cfg   Config
	loose looseFiles

	mu       sync.Mutex
	chain    *Archive             // nil if nothing is signed
	pending  *filewriter.Finished // has its place, and yet to be sealed
	original *Leftover            // that pending is the recovery of
	stateAt  time.Time            // when a file may next be written only to state deletions
}

// OpenCollection picks up the chain of a folder that the caller has locked.
func OpenCollection(cfg Config) (*Collection, error) {
	c, disk := &Collection{cfg: cfg}, osfile.OrSystem(cfg.Disk)
	c.cfg.Disk = disk
	names, err := disk.List(cfg.Dir)
	if err == nil {
		names = c.loose.find(&c.cfg, names)
	}
	if err == nil && cfg.Signer() != nil {
		c.chain = &Archive{cfg: cfg, disk: disk, journal: journal{disk: disk, path: filepath.Join(cfg.Dir, journalName)}}
		if err = c.chain.resume(names); err == nil {
			err = c.chain.begin()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("use folder %s: %w", cfg.Dir, err)
	}
	if c.chain != nil {
		c.chain.openLedger(names)
	} else if (cfg.KeepFor > 0 || cfg.KeepSize > 0) && osfile.Exists(filepath.Join(cfg.Dir, stateName)) {
		slog.Warn("retention leaves the files of the folder's chain alone, since nothing is signed")
	}
	return c, nil
}

// Close notes that the run has ended in order.
func (c *Collection) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.chain != nil {
		_ = c.sealPending() // or else the next start does
		c.chain.Close(nil, 0)
	}
}

// FinishFunc ends a file with a tail, and returns it with the number of its flow records.
type FinishFunc func(manifest.Tail) (_ *filewriter.Finished, records uint64, _ error)

// SessionAttrs returns what the log says of each file that a collector seals.
func SessionAttrs(session *manifest.Session, records uint64, isSigned bool) []slog.Attr {
	return []slog.Attr{
		slog.String("from", session.Exporter.String()), slog.Uint64("records", records), slog.Bool("signed", isSigned),
	}
}

// Append gives the open file of that name the next place, and returns its path
// there. finish has to end the file with that tail. Once it has, the file is
// sealed, at the latest with the next one or by Tend.
func (c *Collection) Append(name string, session *manifest.Session, size int64, finish FinishFunc) (path string, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	done, err := c.link(name, session, size, finish)
	if err != nil {
		return "", err
	}
	return done.Path, c.sealPending()
}

func (c *Collection) link(name string, session *manifest.Session, size int64, finish FinishFunc) (*filewriter.Finished, error) {
	if err := c.sealPending(); err != nil {
		return nil, err
	}
	a, start, final := c.chain, manifest.StartOf(name), ""
	for ; final == "" || osfile.Exists(a.path(final)); start = start.Add(time.Second) { // a file of no chain may have that number
		final = manifest.Name(session.Transport, start, a.facts.Last.Position+1) + filewriter.CompressionOf(name).Suffix()
	}
	tail := a.NextTail(size + a.signatureRoom() + c.pruneLoose(size+a.signatureRoom()))
	tail.Chain = a.next(final)
	done, records, err := finish(tail)
	if err != nil {
		return nil, err
	}
	done.Path, c.pending = a.path(final), done
	a.sealedAttrs = SessionAttrs(session, records, true)
	return done, nil
}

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
		c.chain.facts.LossUnknown = true
	} else if err != nil {
		return err
	}
	c.pending = nil
	return err
}

// Recover seals the files under OpenPrefix that nobody is writing any more, as
// far as the key has marked them. Without a key, they wait for a start with one.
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
	leftovers := slices.DeleteFunc(leftoversIn(c.cfg.Disk, c.cfg.Dir, OpenPrefix, names), func(l Leftover) bool { return !isAbandoned(l.Path) })
	if c.chain == nil && len(leftovers) > 0 {
		slog.Warn("unfinished files of the chain wait for a start that signs; `probe convert` can read them meanwhile", "files", len(leftovers), "first", leftovers[0].parts[0])
		return nil
	}
	for i, l := range leftovers {
		if sealed, err := c.completeSealing(l); err != nil {
			return err
		} else if sealed {
			leftovers = slices.Delete(leftovers, i, i+1)
			break
		}
	}
	for _, l := range leftovers {
		if err := c.salvage(l); err != nil {
			return err
		}
	}
	return nil
}

// completeSealing seals the leftover that the journal has as the chain's last file.
func (c *Collection) completeSealing(l Leftover) (sealed bool, err error) {
	if !c.chain.facts.Finished {
		return false, nil
	}
	done, err := l.finishedAs(c.chain.facts.Last)
	if done == nil {
		return false, err
	}
	r := filereader.Reader{OptionsOnly: true, WholeOnly: true}
	if err := r.ReadFile(l.disk, done.Part); err != nil || r.Tail == nil || r.Tail.Chain == nil {
		return false, err
	}
	done.Path = c.chain.path(filepath.Base(r.Tail.Chain.Name))
	c.pending, c.original = done, &l
	c.chain.sealedAttrs = nil
	if r.Head != nil && r.Head.Session != nil {
		c.chain.sealedAttrs = SessionAttrs(r.Head.Session, r.Tail.Records, true)
	}
	return true, c.sealPending()
}

func (c *Collection) salvage(l Leftover) error {
	s, err := l.Scan(c.cfg.Signer().Secret(), 0)
	if err != nil {
		return err
	}
	if s.Head.Session == nil {
		n, err := l.setAside(filereader.RestSuffix, "this key has vouched for none of it")
		c.chain.facts.SetAside += n
		c.chain.facts.LossUnknown = c.chain.facts.LossUnknown || n > 0
		return err
	}
	_, err = c.link(filepath.Base(l.Path), s.Head.Session, s.size, func(tail manifest.Tail) (*filewriter.Finished, uint64, error) {
		tail.LossUnknown = true
		done, err := s.Copy(l.disk, l.Path, tail)
		return done, s.Records, err
	})
	if err != nil {
		return err
	}
	c.original = &l
	return c.sealPending()
}

// dropOriginal lets the journal have a recovered copy before its original goes.
// The copy has no name until then, so no crash loses the records or has them twice.
func (c *Collection) dropOriginal() error {
	c.chain.advance(c.pending, nil)
	if err := c.chain.save(); err != nil {
		return err
	}
	if err := c.original.clearBeside(c.pending.Part); err != nil {
		return err
	}
	c.original = nil
	return c.cfg.Disk.SyncDir(c.cfg.Dir)
}

// UnchainedFrom is added to the number of an unsigned file that has the prefix of a signed one.
const UnchainedFrom = 9_000_000_000

// Keep puts a sealed file of no chain under retention.
func (c *Collection) Keep(f *filewriter.Finished) { c.loose.add(&c.cfg, f) }

// Maintain seals what the disk has refused, and applies retention. Signed files go
// only once another says so: if none has come in time, an empty one is written.
func (c *Collection) Maintain(within time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	room, a := c.pruneLoose(0), c.chain
	if a == nil || !a.retains() {
		return c.sealPending()
	}
	if err := c.sealPending(); err != nil {
		a.MakeRoom()
		return err
	}
	a.retain(room)
	if len(a.ledger.entries) == 0 || a.ledger.entries[0].position >= a.keptFrom() {
		c.stateAt = time.Now().Add(within)
	}
	if time.Now().Before(c.stateAt) {
		return nil
	}
	c.stateAt = time.Now().Add(within)
	err := c.writeEmpty(false)
	if osfile.IsFull(err) {
		a.MakeRoom()
	}
	return err
}

// ReportLoss writes a signed file which says that an unknown number of records was lost.
func (c *Collection) ReportLoss() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.writeEmpty(true)
}

func (c *Collection) writeEmpty(lossUnknown bool) error {
	s, name := Recoverable{Head: c.cfg.Head}, manifest.Name(OpenPrefix, time.Now(), UnchainedFrom)
	s.Head.Checkpointed, s.Head.ChainInTail, s.Head.Session = true, true, &manifest.Session{Transport: "tls"}
	_, err := c.link(name, s.Head.Session, 1<<10, func(tail manifest.Tail) (*filewriter.Finished, uint64, error) {
		tail.LossUnknown = tail.LossUnknown || lossUnknown
		done, err := s.write(c.cfg.Disk, c.chain.path(name), tail)
		return done, 0, err
	})
	return cmp.Or(err, c.sealPending())
}
