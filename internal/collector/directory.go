package collector

// This file keeps the work on the directory that failed, and tries it again.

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

// maxDeferred bounds each of the directory's lists of deferred work. Files beyond it are recovered at the next
// start, and losses beyond it are reported for no exporter in particular.
const maxDeferred = 4096

// lossFileName keeps a count of lost records in the name of an empty file, which a full disk may still take.
const lossFileName = ".lost-%d"

// directory is the state of Config.Dir that all sessions share.
type directory struct {
	collection *archive.Collection
	reserve    osfile.Reserve // room on the disk for the last files of the run; sessions do not use the field

	mu   sync.Mutex // guards the fields below
	lock *osfile.Lock

	// Work that a failing disk, or a lack of file descriptors, has deferred:
	unsealed   []*finishedFile
	abandoned  map[string]bool              // the paths of files that have yet to join the chain
	unreported map[*manifest.Session]uint64 // the lost records of ended sessions, which no file reports yet
}

// finishedFile is a complete unsigned file that has yet to get its name.
type finishedFile struct {
	*filewriter.Finished
	peer   *manifest.Session
	stored uint64 // flow records in the file
	lost   uint64 // flow records that its tail reports as lost
}

// unknownPeer stands for the sessions beyond maxDeferred.
var unknownPeer = &manifest.Session{Transport: "udp"}

// recreate makes and locks the directory again, if someone has moved or removed it.
func (d *directory) recreate() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, err := d.lock.Renew()
	return err
}

// deferSealing keeps a file to be sealed later.
func (d *directory) deferSealing(f *finishedFile) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.unsealed) < maxDeferred {
		d.unsealed = append(d.unsealed, f)
	}
}

// deferLoss keeps a count of a session's lost records, to be reported later in a file of its own.
func (d *directory) deferLoss(peer *manifest.Session, lost uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.unreported) >= maxDeferred {
		peer = unknownPeer
	}
	if lost > 0 {
		d.unreported[peer] += lost
	}
}

// deferRecovery keeps the path of a file that could not join the chain, to be recovered later.
func (d *directory) deferRecovery(path string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.abandoned == nil {
		d.abandoned = map[string]bool{}
	}
	if len(d.abandoned) < maxDeferred {
		d.abandoned[path] = true
	}
}

// sealUnsigned gives an unsigned file its name, or defers that if the disk refuses. If someone has taken the file
// away, its records count as lost.
func (c *Collector) sealUnsigned(f *finishedFile) {
	err := cmp.Or(c.dir.recreate(), f.Seal(nil, false))
	switch {
	case err == nil:
		c.dir.collection.AddUnchained(f.Finished)
		c.countSealed()
		attrs := append([]slog.Attr{slog.String("file", f.Path)}, archive.SessionAttrs(f.peer, f.stored, false)...)
		slog.LogAttrs(context.Background(), slog.LevelInfo, "sealed", attrs...)
		return
	case errors.Is(err, filewriter.ErrGone):
		c.Stats.Stored.Add(-f.stored)
		c.Stats.Lost.Add(f.stored)
		c.dir.deferLoss(f.peer, f.stored+f.lost)
	default:
		c.dir.deferSealing(f)
	}
	c.failDisk("cannot seal a file", err)
}

// maintain applies retention, and tries the deferred work again. Whatever fails is deferred once more.
func (c *Collector) maintain() {
	d := &c.dir
	d.mu.Lock()
	unsealed := d.unsealed
	abandoned := d.abandoned
	unreported := d.unreported
	d.unsealed = nil
	d.abandoned = nil
	d.unreported = map[*manifest.Session]uint64{}
	d.mu.Unlock()

	if err := d.collection.Maintain(c.cfg.Rotate + time.Second); err != nil {
		c.failDisk("cannot seal a file", err)
	}
	isAbandoned := func(path string) bool { return abandoned[path] }
	if abandoned != nil && d.collection.Recover(isAbandoned) != nil {
		for path := range abandoned {
			d.deferRecovery(path)
		}
	}
	for _, f := range unsealed {
		c.sealUnsigned(f)
	}
	for peer, lost := range unreported { // each gets a file without flows, whose tail has the count
		s := &session{Collector: c, peer: peer, unreported: lost}
		s.ensureFile()
		s.end()
	}
}

// maintainUntil calls maintain every second until ctx ends. It then frees the reserve for the sessions' last files.
func (c *Collector) maintainUntil(ctx context.Context) {
	defer c.dir.reserve.Release()
	for {
		select {
		case <-time.After(time.Second):
			c.maintain()
			c.dir.reserve.Take(osfile.System{}, c.cfg.Dir)
		case <-ctx.Done():
			return
		}
	}
}

// closeDirectory tries the deferred work a last time, leaves any unreported loss to the next start, and unlocks the
// directory. It is called once the sessions have ended, and the sockets have given their file descriptors back.
func (c *Collector) closeDirectory() {
	c.maintain()
	var lost uint64
	for _, n := range c.dir.unreported {
		lost += n
	}
	if lost > 0 {
		slog.Warn("no file could be written to state the lost records: the next start does it", "records", lost)
		path := filepath.Join(c.cfg.Dir, fmt.Sprintf(lossFileName, lost))
		if f, err := osfile.CreatePart(osfile.System{}, path, filewriter.Mode); err == nil {
			// If these fail, nothing more can be done.
			_ = f.Close()
			_ = osfile.System{}.SyncDir(c.cfg.Dir)
		}
	}
	c.dir.collection.Close()
	c.dir.lock.Close()
}
