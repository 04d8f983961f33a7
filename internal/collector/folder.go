package collector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix/manifest"
)

// maxOverdue is the most sessions whose losses are kept apart until a file can
// state them. Beyond it, they are stated for no exporter in particular.
const maxOverdue = 4096

// lossName keeps a count of lost records in a name, which needs no room on the disk.
const lossName = ".lost-%d"

// folder is what the sessions share of the folder.
type folder struct {
	mu      sync.Mutex
	lock    *osfile.Lock
	reserve osfile.Reserve

	// What the disk, or the want of descriptors, has put off:
	unsealed []*finished
	unstated map[*manifest.Session]uint64 // lost records
}

// finished is a whole file that has no name yet.
type finished struct {
	*filewriter.Finished
	peer         *manifest.Session
	stored, lost uint64
}

// nobody stands for the sessions beyond maxOverdue.
var nobody = &manifest.Session{Transport: "udp"}

// recover finishes what a crash left, and finds the next serial number.
func (c *Collector) recover() {
	for _, transport := range transports {
		leftovers, err := archive.Leftovers(osfile.System{}, c.cfg.Dir, transport)
		for _, l := range leftovers {
			err = errors.Join(err, c.salvage(l))
		}
		if err != nil {
			slog.Warn("an unfinished file cannot be recovered yet", "error", err)
		}
	}
	names, _ := osfile.System{}.List(c.cfg.Dir) // a name that is taken is refused anyway
	for _, name := range names {
		final, _ := osfile.FinalName(name)
		_, position := manifest.ParseName(cmp.Or(final, name))
		c.position.Store(max(c.position.Load(), position))
	}
	for _, name := range names {
		var lost uint64
		if _, err := fmt.Sscanf(name, lossName, &lost); err == nil && c.stateLoss(lost) == nil {
			_ = os.Remove(filepath.Join(c.cfg.Dir, name)) // or else it is stated twice
		}
	}
	c.folder.unstated = map[*manifest.Session]uint64{}
	c.folder.reserve.Take(osfile.System{}, c.cfg.Dir)
}

// salvage signs only what our key has marked. Any other file stays unsigned,
// whatever certificate its head shows.
func (c *Collector) salvage(l archive.Leftover) error {
	if osfile.Exists(l.Path) {
		return l.Clear()
	}
	id := c.cfg.Signer()
	s, err := l.Survey(id.Secret(), 0)
	if err == nil && id != nil && s.Head.Session == nil {
		id = nil
		s, err = l.Survey(nil, 0)
	}
	if err != nil {
		return err
	}
	s.Head.Marked = id != nil
	if id == nil && c.signer(s.Head.Session) != nil {
		slog.Warn("a recovered file stays unsigned, since this key has not vouched for it", "file", l.Path)
	}
	done, err := s.Copy(osfile.System{}, l.Path, manifest.Tail{LossUnknown: true})
	if err != nil {
		return err
	}
	if err := done.Seal(id, true); err != nil {
		return err
	}
	return l.Clear()
}

// stateLoss writes a file for what an earlier run could not state. Nobody
// vouches for the count, so under a signature it is unknown.
func (c *Collector) stateLoss(lost uint64) error {
	id, transport, tail := c.cfg.Signer(), "udp", manifest.Tail{LostRecords: lost}
	if id != nil {
		transport, tail = "tls", manifest.Tail{LossUnknown: true}
	}
	s := archive.Survey{Head: c.cfg.Head}
	s.Head.Marked, s.Head.Session = id != nil, &manifest.Session{Transport: transport}
	done, err := s.Copy(osfile.System{}, filepath.Join(c.cfg.Dir, manifest.Name(transport, time.Now(), c.position.Add(1))), tail)
	if err != nil {
		return err
	}
	return done.Seal(id, false)
}

// mend makes the folder again, if someone has removed it.
func (c *Collector) mend() error {
	c.folder.mu.Lock()
	defer c.folder.mu.Unlock()
	_, err := c.folder.lock.Renew()
	return err
}

// publish seals a file now, or else later.
func (c *Collector) publish(f *finished) {
	id := c.signer(f.peer)
	err := cmp.Or(c.mend(), f.Seal(id, false))
	switch {
	case err == nil:
		c.Stats.Files.Add(1)
		slog.Info("sealed", "file", f.Path, "from", f.peer.Exporter.String(), "records", f.stored, "signed", id != nil)
		return
	case errors.Is(err, filewriter.ErrGone):
		c.Stats.Stored.Add(-f.stored)
		c.Stats.Lost.Add(f.stored)
		c.putOff(f.peer, f.stored+f.lost)
	default:
		c.folder.mu.Lock()
		if len(c.folder.unsealed) < maxOverdue { // the next start recovers any other
			c.folder.unsealed = append(c.folder.unsealed, f)
		}
		c.folder.mu.Unlock()
	}
	c.diskLog.Warn("cannot seal a file", throttle.Error(err))
}

// putOff keeps the count of a session's lost records, for a file of its own.
func (c *Collector) putOff(peer *manifest.Session, lost uint64) {
	c.folder.mu.Lock()
	defer c.folder.mu.Unlock()
	if len(c.folder.unstated) >= maxOverdue {
		peer = nobody
	}
	if lost > 0 {
		c.folder.unstated[peer] += lost
	}
}

// catchUp tries again what was put off.
func (c *Collector) catchUp() {
	c.folder.mu.Lock()
	unsealed, unstated := c.folder.unsealed, c.folder.unstated
	c.folder.unsealed, c.folder.unstated = nil, map[*manifest.Session]uint64{}
	c.folder.mu.Unlock()
	for _, f := range unsealed {
		c.publish(f)
	}
	for peer, lost := range unstated {
		s := &session{Collector: c, peer: peer, unstated: lost}
		s.open()
		s.end()
	}
}

// catchUpUntil frees the reserve once ctx ends, for the sessions' last files.
func (c *Collector) catchUpUntil(ctx context.Context) {
	defer c.folder.reserve.Release()
	for {
		select {
		case <-time.After(time.Second):
			c.catchUp()
			c.folder.reserve.Take(osfile.System{}, c.cfg.Dir)
		case <-ctx.Done():
			return
		}
	}
}

// closeFolder comes when the sockets have given their descriptors back.
func (c *Collector) closeFolder() {
	c.catchUp()
	var lost uint64
	for _, n := range c.folder.unstated {
		lost += n
	}
	if lost > 0 {
		slog.Warn("no file could be written to state the lost records: the next start does it", "records", lost)
		if f, err := osfile.CreatePart(osfile.System{}, filepath.Join(c.cfg.Dir, fmt.Sprintf(lossName, lost)), filewriter.Mode); err == nil {
			_, _ = f.Close(), osfile.System{}.SyncDir(c.cfg.Dir) // nothing more can be done
		}
	}
	c.folder.lock.Close()
}
