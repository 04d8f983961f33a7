package flowcache

import (
	"iter"
	"math"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

const (
	// sweepPeriod is the time in which Sweep looks at every flow once.
	sweepPeriod = int64(time.Second)
	// sectionSize is the most entries that one call of Sweep looks at.
	sectionSize = 256
	// quietTime is the silence after which the sweep applies the active timeout. In
	// a busier flow the next packet does, when the last one's copies are in.
	quietTime = int64(100 * time.Millisecond)
	// maxSecondChances is the most flows that eviction passes over for one victim.
	maxSecondChances = 8
)

// sweep paces the walk over the entries by the clock. It goes by sections of
// entries, and passes over those in which nothing can be due yet.
type sweep struct {
	section   int     // the next to look at
	notBefore []int64 // by section
	time      int64   // of the last call
	latest    int64   // of any call since the clock last stepped back
	owed      int64   // sections to look at, times sweepPeriod
}

// expect has the section of an entry looked at from the given time on.
func (s *sweep) expect(id uint32, at int64) {
	s.notBefore[id/sectionSize] = min(s.notBefore[id/sectionSize], at)
}

// Sweep exports flows that have timed out by now. It does a bounded amount of
// work, and reports whether it has fallen behind and should be called again.
func (c *Cache) Sweep(now int64) (behind bool) {
	if c.flows == 0 { // start again at the front, so that a past burst costs no more sweeping
		c.top, c.freed = 1, none
	}
	s, sections := &c.sweep, int(c.top-1)/sectionSize+1
	s.latest = max(s.latest, now)
	if s.latest-now > c.idle {
		clear(s.notBefore[:sections])
		s.latest = now
	}
	elapsed := min(max(now-s.time, s.time-now), sweepPeriod)
	s.time, s.owed = now, min(s.owed+elapsed*int64(sections), int64(sections+1)*sweepPeriod)
	for passes := sectionSize; s.owed >= sweepPeriod && passes > 0; passes-- {
		s.owed -= sweepPeriod
		s.section = (s.section + 1) % sections
		if s.notBefore[s.section] <= now {
			c.sweepSection(uint32(s.section), now)
			break
		}
	}
	return s.owed >= sweepPeriod
}

func (c *Cache) sweepSection(section uint32, now int64) {
	var due gathered
	earliest := int64(math.MaxInt64)
	for id := section * sectionSize; id < min((section+1)*sectionSize, c.top); id++ {
		if e := &c.entries[id]; !e.free() {
			at := c.earliestEnd(e)
			earliest = min(earliest, at)
			if (at <= now || e.start-now >= c.idle) && due.add(id) {
				c.expireAll(&due, now)
			}
		}
	}
	c.sweep.notBefore[section] = earliest
	c.expireAll(&due, now)
}

// earliestEnd returns a time before which the sweep will not end a record of e.
// Further packets only put that off, unless they finish the flow.
func (c *Cache) earliestEnd(e *entry) int64 {
	if e.state&finished != 0 {
		return min(e.end+c.linger, max(e.start+c.active, e.end+quietTime))
	}
	return min(e.end+c.idle, max(e.start+c.active, e.end+quietTime))
}

func (c *Cache) expireAll(due *gathered, now int64) {
	for id := range c.eachGathered(due) {
		if !c.entries[id].free() {
			c.expire(id, now)
		}
	}
}

// evict exports flows early until no more than maxFlows are left. A hand goes
// round the entries and spares those that got a packet since its last visit.
func (c *Cache) evict() {
	for c.flows > c.maxFlows || c.exitsAreScarce() {
		var chosen gathered
		for secondChances := 0; chosen.n < min(max(c.flows-c.maxFlows, 1), stride); {
			c.hand = c.next(c.hand)
			switch e := &c.entries[c.hand]; {
			case e.free():
			case e.state&used != 0 && secondChances < maxSecondChances:
				e.state &^= used
				secondChances++
			default:
				chosen.add(c.hand)
				secondChances = 0
			}
		}
		c.endAll(&chosen, flow.LackOfResources)
	}
}

// Drain exports every flow and flushes. Flows that have timed out by now, or
// whose connection has ended, say so. The cache takes no packets afterwards.
func (c *Cache) Drain(now int64) {
	c.draining = true
	for id := uint32(1); id < c.top; id++ {
		if e := &c.entries[id]; !e.free() && (c.isFresh(e, now) || !c.expire(id, now)) {
			c.end(id, flow.ForcedEnd)
		}
	}
	c.Flush()
}

// isFresh spares most flows the full verdict: no timeout can have ended them.
func (c *Cache) isFresh(e *entry, now int64) bool {
	return e.state&(finished|paired) == 0 && uint64(now-e.end) < uint64(c.idle) && now-e.start < c.active
}

func (c *Cache) endAll(v *gathered, reason flow.EndReason) {
	for id := range c.eachGathered(v) {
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

// gathered is flows about to enter or leave the indexes.
type gathered struct {
	ids [stride]uint32
	n   int
}

func (g *gathered) add(id uint32) (full bool) {
	g.ids[g.n] = id
	g.n++
	return g.n == stride
}

// eachGathered yields the flows and empties g. It prefetches each flow's buckets a few flows ahead.
func (c *Cache) eachGathered(g *gathered) iter.Seq[uint32] {
	const ahead = 24
	return func(yield func(uint32) bool) {
		ids := g.ids[:g.n]
		g.n = 0
		for step := range len(ids) + ahead {
			if step < len(ids) {
				c.prefetchListings(ids[step])
			}
			if step >= ahead && !yield(ids[step-ahead]) {
				return
			}
		}
	}
}

// prefetchListings prefetches the places outside its entry that know of a flow.
func (c *Cache) prefetchListings(id uint32) {
	key := c.entries[id].key
	prefetch.One(&c.index[c.index.home(c.hash.key(key))])
	if c.joining {
		prefetch.One(&c.byTuple[c.byTuple.home(c.hash.tuple(key))])
	}
	if c.inspector != nil {
		c.inspector.Prefetch(id)
	}
}
