package meter

// This file notices when a live worker or its files fall behind, and gives up detail before counts:
// first application metadata, and then the keys of a flood's flows.

import (
	"runtime"
	"time"

	"flowprobe/internal/capture"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
)

// Parts of a ring, as divisors of its size.
const (
	// Metadata yields from when this much is filled, until half as much is.
	yieldShare = 8
	// New flows are looked at from when this much is filled, or yieldShare if the cache is full too.
	alertShare = 2
	// Expiry waits while this much is filled.
	holdShare = 4
	// A backlog has to grow by this much before it counts as growing.
	stepShare = 32
)

// minYieldBlocks may wait in a small ring before metadata yields. AF_PACKET hands over a block
// every 40 ms, however empty it is, so a few of them show no more than a short pause of the worker.
const minYieldBlocks = 8

// maxHold is how long expiry waits for a ring that stays filled, or for files that take no records.
const maxHold = int64(2 * time.Second)

// ringGauge tells a ring that keeps filling from one that the worker is emptying.
type ringGauge struct {
	// isBehind is false after a look at an empty ring. The worker may then sleep, so the next backlog is no growth.
	isBehind bool
	lowest   int             // of the waiting blocks, since the last alarm
	last     capture.Backlog // at that alarm
}

func stepOf(b capture.Backlog) int { return max(2, b.Room/stepShare) }

// hasGrown reports whether the backlog has grown by a step, since the last alarm, while the worker was busy.
func (g *ringGauge) hasGrown(b capture.Backlog) bool {
	if !g.isBehind {
		g.isBehind, g.lowest = true, b.Waiting
	}
	g.lowest = min(g.lowest, b.Waiting)
	return b.Waiting-g.lowest >= stepOf(b)
}

// hasStayed reports whether the backlog is no less than at the last alarm, although the worker has read on.
func (g *ringGauge) hasStayed(b capture.Backlog) bool {
	return g.last.Room == 0 || int(b.Read-g.last.Read) >= stepOf(b) && b.Waiting >= min(g.last.Waiting, b.Room-1)
}

// watchRing acts on the backlog that a batch has left in the ring.
func (s *shard) watchRing(b capture.Backlog, now int64) {
	if s.apps != nil {
		share := yieldShare
		if s.apps.Yields {
			share *= 2
		}
		s.apps.Yields = b.Waiting > max(b.Room/share, min(minYieldBlocks, b.Room/2))
	}
	if b.Waiting <= max(1, b.Room/holdShare) {
		s.ringHoldEnd = 0
	} else if s.ringHoldEnd == 0 {
		s.ringHoldEnd = now + maxHold
	}
	if !s.aggregates {
		return
	}
	g, guard := &s.ring, s.cache.Guard()
	share := alertShare
	if s.cache.Room() == 0 { // each new flow pushes out an open one
		share = yieldShare
	}
	isHigh := b.Waiting > max(1, b.Room/share)
	switch {
	case b.Waiting == 0 || !isHigh && !guard.ExpectsFlood(now):
		*g = ringGauge{}
		guard.Relax(flood.Ring)
	case g.hasGrown(b) || isHigh && g.hasStayed(b):
		g.lowest, g.last = b.Waiting, b
		guard.Alert(flood.Ring)
	}
}

// fileGauge watches a worker's queue to the files. While the queue is crowded, expired
// flows wait in the cache, so the backlog is the sum of the two.
type fileGauge struct {
	*queue
	isCrowded bool
	lowest    int64  // of the backlog, since the last alarm
	position  uint64 // of the sink in the queue
	movedAt   int64  // when position last changed, or the queue was not crowded
}

// watchFiles acts on the state of the queue to the files. It reports whether expiry should wait.
func (s *shard) watchFiles(now int64) (holdsExpiry bool) {
	g, guard := &s.files, s.cache.Guard()
	read := g.read.Load()
	if waiting := g.written.Load() - read; waiting <= max(1, uint64(len(g.slots)/4)) {
		g.isCrowded = false
		guard.Relax(flood.Queue)
		return false
	}
	backlog := s.fileBacklog()
	if !g.isCrowded {
		g.lowest = backlog
	}
	if !g.isCrowded || read != g.position {
		g.position, g.movedAt = read, now
	}
	g.isCrowded = true
	if s.sharesCPU {
		runtime.Gosched() // or else the sink would get the CPU only when the worker is preempted
	}
	g.lowest = min(g.lowest, backlog)
	if s.aggregates && backlog-g.lowest >= s.fileStep(now) {
		g.lowest = backlog
		guard.Alert(flood.Queue)
	}
	return now-g.movedAt < maxHold
}

// fileBacklog rises by one for each new flow, and falls by one for each record that the files take.
func (s *shard) fileBacklog() int64 {
	ended := s.cache.Ended()
	ofOpenFlows := ended[flow.ActiveTimeout] + ended[flow.NextQuestion]
	return int64(s.cache.Len()) + s.files.waiting.Load() + int64(s.files.overflow.Records-ofOpenFlows)
}

// fileStep returns how far the backlog may grow without an alarm. A cache with room rides out a slow moment of the disk.
func (s *shard) fileStep(now int64) int64 {
	size := len(s.files.slots) * flow.BatchSize
	if s.cache.Guard().ExpectsFlood(now) {
		return int64(size / stepShare)
	}
	return int64(min(max(s.cache.Room()/2, size/8), size))
}
