package flowcache

import (
	"time"

	"flowprobe/internal/flow"
)

const (
	// sweepPeriod is the time in which Sweep looks at every flow once.
	sweepPeriod = int64(time.Second)
	// sweepLimit is the most entries that one call of Sweep looks at.
	sweepLimit = 256
	// lull is the silence after which the sweep applies the active timeout. In
	// a busier flow the next packet does, when the last one's copies are in.
	lull = int64(100 * time.Millisecond)
	// maxReprieves is the most flows that eviction passes over for one victim.
	maxReprieves = 8
)

// sweep paces the walk over the entries by the clock.
type sweep struct {
	at   uint32 // the entry that was looked at last
	time int64  // when
	owed int64  // entries to look at, times sweepPeriod
}

// Sweep exports flows that have timed out by now. It does a bounded amount of
// work, and reports whether it has fallen behind and should be called again.
func (c *Cache) Sweep(now int64) (behind bool) {
	if c.flows == 0 { // start again at the front, so that a past burst costs no more sweeping
		c.top, c.freed = 1, none
	}
	s, size := &c.sweep, int64(c.top-1)
	elapsed := min(max(now-s.time, s.time-now), sweepPeriod)
	s.time, s.owed = now, min(s.owed+elapsed*size, size*sweepPeriod)
	n := min(s.owed/sweepPeriod, sweepLimit)
	s.owed -= n * sweepPeriod

	var due victims
	for range n {
		s.at = c.next(s.at)
		if e := &c.entries[s.at]; c.mayBeDue(e, now) && due.add(c, s.at) {
			c.expireAll(&due, now)
		}
	}
	c.expireAll(&due, now)
	return s.owed >= sweepPeriod
}

// mayBeDue is a cheap test that clears most flows without a verdict.
func (c *Cache) mayBeDue(e *entry, now int64) bool {
	idle := c.idle
	if e.state&finished != 0 {
		idle = c.linger
	}
	return (now-e.End >= idle || e.Start-now >= idle || now-e.Start >= c.active && now-e.End >= lull) && !e.free()
}

func (c *Cache) expireAll(due *victims, now int64) {
	for _, id := range due.take(c) {
		if !c.entries[id].free() {
			c.expire(id, now)
		}
	}
}

// evict exports flows early until no more than maxFlows are left. A hand goes
// round the entries and spares those that got a packet since its last visit.
func (c *Cache) evict() {
	for c.flows > c.maxFlows || c.exitsAreScarce() {
		var chosen victims
		for reprieves := 0; chosen.n < min(max(c.flows-c.maxFlows, 1), stride); {
			c.hand = c.next(c.hand)
			switch e := &c.entries[c.hand]; {
			case e.free():
			case e.used && reprieves < maxReprieves:
				e.used = false
				reprieves++
			default:
				chosen.add(c, c.hand)
				reprieves = 0
			}
		}
		c.endAll(&chosen, flow.LackOfResources)
	}
}

// Drain exports every flow and flushes. Flows that have timed out by now, or
// whose connection has ended, say so.
func (c *Cache) Drain(now int64) {
	var all victims
	for id := uint32(1); id < c.top; id++ {
		if !c.entries[id].free() && all.add(c, id) || id == c.top-1 {
			for _, id := range all.take(c) {
				if !c.entries[id].free() && !c.expire(id, now) {
					c.end(id, flow.ForcedEnd)
				}
			}
		}
	}
	c.Flush()
}

func (c *Cache) endAll(v *victims, reason flow.EndReason) {
	for _, id := range v.take(c) {
		if !c.entries[id].free() {
			c.end(id, reason)
		}
	}
}

// next returns the entry after id, going round.
func (c *Cache) next(id uint32) uint32 {
	if id+1 >= c.top {
		return 1
	}
	return id + 1
}

// victims gathers flows about to be removed, to fetch their buckets together.
type victims struct {
	ids, homes [stride]uint32
	n          int
}

func (v *victims) add(c *Cache, id uint32) (full bool) {
	v.ids[v.n], v.homes[v.n] = id, c.index.home(c.entries[id].hash)
	v.n++
	return v.n == stride
}

func (v *victims) take(c *Cache) []uint32 {
	n := v.n
	v.n = 0
	prefetchBuckets(&c.index[0], v.homes[:n])
	if c.joining {
		for i, id := range v.ids[:n] {
			v.homes[i] = c.byTuple.home(c.hash.tuple(&c.entries[id].Tuple))
		}
		prefetchBuckets(&c.byTuple[0], v.homes[:n])
	}
	return v.ids[:n]
}
