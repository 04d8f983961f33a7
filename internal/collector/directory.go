package collector

// This file seals finished files, and keeps the work that a failing disk has deferred.

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// maxDeferred bounds each list of deferred work. Files beyond it are recovered at the next start, and losses beyond
// it are reported for no exporter in particular.
const maxDeferred = 4096

// lossFileName keeps a count of lost records in the name of an empty file, which a full disk may still take.
const lossFileName = ".lost-%d"

// deferredWork is what a failing disk, or a lack of file descriptors, has kept from being done. All sessions share it.
type deferredWork struct {
	mu         sync.Mutex
	unsealed   []*finishedFile
	unreported map[*manifest.Session]uint64 // the lost records of ended sessions, which no file reports yet
}

// finishedFile is a complete file that has yet to be sealed.
type finishedFile struct {
	*archive.File
	stored uint64 // flow records in the file
	lost   uint64 // flow records that its tail reports as lost
}

// unknownPeer stands for the sessions beyond maxDeferred.
var unknownPeer = &manifest.Session{Transport: "udp"}

// addFile keeps a file to be sealed later.
func (d *deferredWork) addFile(f *finishedFile) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.unsealed) < maxDeferred {
		d.unsealed = append(d.unsealed, f)
	}
}

// addLoss keeps a count of a session's lost records, to be reported later in a file of its own.
func (d *deferredWork) addLoss(peer *manifest.Session, lost uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.unreported) >= maxDeferred {
		peer = unknownPeer
	}
	if lost > 0 {
		d.unreported[peer] += lost
	}
}

// take returns the deferred work, and starts new lists.
func (d *deferredWork) take() (unsealed []*finishedFile, unreported map[*manifest.Session]uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	unsealed, d.unsealed = d.unsealed, nil
	unreported, d.unreported = d.unreported, map[*manifest.Session]uint64{}
	return unsealed, unreported
}

// sealFinished seals a file, or defers that if the disk refuses. If someone has taken the file away, its records
// count as lost.
func (c *Collector) sealFinished(f *finishedFile) {
	_, err := c.archive.Seal(f.File)
	switch {
	case err == nil:
		c.countSealed()
		return
	case errors.Is(err, filewriter.ErrGone):
		c.Stats.Stored.Add(-f.stored)
		c.Stats.Lost.Add(f.stored)
		c.deferred.addLoss(f.Head.Session, f.stored+f.lost)
	default:
		c.deferred.addFile(f)
	}
	c.failDisk("cannot seal a file", err)
}

// maintain applies retention, and tries the deferred work again. Whatever fails is deferred once more.
func (c *Collector) maintain() {
	unsealed, unreported := c.deferred.take()
	if err := c.archive.Maintain(c.cfg.Rotate + time.Second); err != nil {
		c.failDisk("cannot seal a file", err)
	}
	for _, f := range unsealed {
		c.sealFinished(f)
	}
	for peer, lost := range unreported { // each gets a file without flows, whose tail has the count
		s := &session{Collector: c, peer: peer, unreported: lost}
		s.ensureFile()
		s.end()
	}
}

// maintainUntil calls maintain every second until ctx ends. It then frees the reserve for the sessions' last files.
func (c *Collector) maintainUntil(ctx context.Context) {
	defer c.archive.FreeReserve()
	for {
		select {
		case <-time.After(time.Second):
			c.maintain()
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
	for _, n := range c.deferred.unreported {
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
	c.archive.Close(nil, 0)
}

// reportEarlierLosses reports the losses that closeDirectory has left to this start. Anyone may have made up any number
// of them, and files count toward the size limit, so one file reports them all.
func (c *Collector) reportEarlierLosses() {
	names, _ := osfile.System{}.List(c.cfg.Dir) // or else the next start reports them
	var total uint64
	names = slices.DeleteFunc(names, func(name string) bool {
		var lost uint64
		_, err := fmt.Sscanf(name, lossFileName, &lost)
		total += min(lost, math.MaxUint64-total)
		return err != nil
	})
	if len(names) == 0 || c.archive.ReportLoss(total) != nil {
		return
	}
	for _, name := range names {
		_ = os.Remove(filepath.Join(c.cfg.Dir, name)) // if this fails, the loss is reported twice
	}
}
