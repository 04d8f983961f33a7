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

// Thresholds for the backlog in a capture ring, as divisors of the ring's size.
const (
	// Reading of metadata stops when 1/yieldShare of the ring is filled, and resumes at half of that.
	yieldShare = 8
	// The flood guard may be alerted when 1/alertShare is filled, or 1/yieldShare if the cache is full too.
	alertShare = 2
	// Expiry waits while 1/holdShare is filled.
	holdShare = 4
	// A backlog counts as growing once it has grown by 1/stepShare, which is called a step.
	stepShare = 32
)

// minYieldBlocks is how many blocks may wait in a small ring before reading of metadata stops. AF_PACKET delivers a
// block every 40 ms, however empty it is, so a few blocks show no more than a short pause of the worker.
const minYieldBlocks = 8

// maxHold is how long expiry waits for a ring that stays filled, or for files that take no records.
const maxHold = int64(2 * time.Second)

// ringGauge tells a ring that keeps filling from one that the worker is emptying.
type ringGauge struct {
	// isBehind is false after the ring was seen empty, or not filled enough to matter. The worker may then sleep,
	// so the next backlog is a starting point and no growth.
	isBehind bool
	lowest   int             // the fewest waiting blocks since the last alert
	last     capture.Backlog // the backlog at the last alert, or zero
}

// stepOf returns the number of blocks in a step.
func stepOf(b capture.Backlog) int { return max(2, b.Room/stepShare) }

// hasGrown reports whether the backlog has grown by a step, since the last alert, while the worker was busy.
func (g *ringGauge) hasGrown(b capture.Backlog) bool {
	if !g.isBehind {
		g.isBehind = true
		g.lowest = b.Waiting
	}
	g.lowest = min(g.lowest, b.Waiting)
	return b.Waiting-g.lowest >= stepOf(b)
}

// hasStayed reports whether the backlog is no less than at the last alert, although the worker has read on.
func (g *ringGauge) hasStayed(b capture.Backlog) bool {
	return g.last.Room == 0 || int(b.Read-g.last.Read) >= stepOf(b) && b.Waiting >= min(g.last.Waiting, b.Room-1)
}

// watchRing acts on the backlog that a read has left in the ring. As that grows, it stops reading metadata, holds
// expiry back, and alerts the flood guard.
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
	if !s.mayAggregate {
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
	isCrowded bool   // over a quarter of the queue is filled
	lowest    int64  // the lowest backlog since the last alert
	position  uint64 // how many batches the sink had read at the last look
	movedAt   int64  // when position last changed, or the queue was not crowded
}

// watchFiles alerts the flood guard if the backlog for the files keeps growing. It reports whether expiry should
// wait, which it does while the queue is crowded and the sink has moved within maxHold.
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
	if s.mayAggregate && backlog-g.lowest >= s.fileStep(now) {
		g.lowest = backlog
		guard.Alert(flood.Queue)
	}
	return now-g.movedAt < maxHold
}

// fileBacklog returns a count that rises by one for each new flow, and falls by one for each record that the files
// take. Only its changes mean anything.
func (s *shard) fileBacklog() int64 {
	ended := s.cache.Ended()
	ofOpenFlows := ended[flow.ActiveTimeout] + ended[flow.NextQuestion] // records whose flows stayed in the cache
	return int64(s.cache.Len()) + s.files.waiting.Load() + int64(s.files.overflow.Records-ofOpenFlows)
}

// fileStep returns how far the backlog may grow without an alert. A cache with room can absorb a slow moment of the
// disk, so it gets a larger step.
func (s *shard) fileStep(now int64) int64 {
	size := len(s.files.slots) * flow.BatchSize
	if s.cache.Guard().ExpectsFlood(now) {
		return int64(size / stepShare)
	}
	return int64(min(max(s.cache.Room()/2, size/8), size))
}
