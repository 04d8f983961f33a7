package collector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// maxOverdue is the most sessions whose losses are kept apart until a file can
// state them. Beyond it, they are stated for no exporter in particular.
const maxOverdue = 4096

// lossName keeps a count of lost records in a name, which needs no room on the disk.
const lossName = ".lost-%d"

// folder is what the sessions share of the folder.
type folder struct {
	mu         sync.Mutex
	lock       *osfile.Lock
	reserve    osfile.Reserve
	collection *archive.Collection

	// What the disk, or the want of descriptors, has put off:
	unsealed  []*finished
	abandoned map[string]bool              // the paths of files that have yet to join the chain
	unstated  map[*manifest.Session]uint64 // lost records
}

// finished is a whole file that has no name yet.
type finished struct {
	*filewriter.Finished
	peer         *manifest.Session
	stored, lost uint64
}

// nobody stands for the sessions beyond maxOverdue.
var nobody = &manifest.Session{Transport: "udp"}

// mend makes the folder again, if someone has removed it.
func (c *Collector) mend() error {
	c.folder.mu.Lock()
	defer c.folder.mu.Unlock()
	_, err := c.folder.lock.Renew()
	return err
}

// publish seals an unsigned file now, or else later.
func (c *Collector) publish(f *finished) {
	err := cmp.Or(c.mend(), f.Seal(nil, false))
	switch {
	case err == nil:
		c.folder.collection.Keep(f.Finished)
		c.countSealed()
		attrs := append([]slog.Attr{slog.String("file", f.Path)}, archive.SessionAttrs(f.peer, f.stored, false)...)
		slog.LogAttrs(context.Background(), slog.LevelInfo, "sealed", attrs...)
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
	c.failDisk("cannot seal a file", err)
}

func (c *Collector) countSealed() {
	c.Stats.Files.Add(1)
	c.Stats.SealedAt.Store(time.Now().Unix())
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

// abandon leaves a file that could not join the chain to be recovered.
func (c *Collector) abandon(path string) {
	c.folder.mu.Lock()
	defer c.folder.mu.Unlock()
	if c.folder.abandoned == nil {
		c.folder.abandoned = map[string]bool{}
	}
	if len(c.folder.abandoned) < maxOverdue { // the next start recovers any other
		c.folder.abandoned[path] = true
	}
}

// catchUp tries again what was put off.
func (c *Collector) catchUp() {
	c.folder.mu.Lock()
	unsealed, unstated, abandoned := c.folder.unsealed, c.folder.unstated, c.folder.abandoned
	c.folder.unsealed, c.folder.unstated, c.folder.abandoned = nil, map[*manifest.Session]uint64{}, nil
	c.folder.mu.Unlock()
	if err := c.folder.collection.Maintain(c.cfg.Rotate + time.Second); err != nil {
		c.failDisk("cannot seal a file", err)
	}
	if abandoned != nil && c.folder.collection.Recover(func(path string) bool { return abandoned[path] }) != nil {
		for path := range abandoned {
			c.abandon(path)
		}
	}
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
	c.folder.collection.Close()
	c.folder.lock.Close()
}
