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
	// quietTime is the silence after which the sweep applies the active timeout. In a busier flow the next packet
	// applies it, by when the outbound copies of the packet before have arrived.
	quietTime = int64(100 * time.Millisecond)
	// maxSecondChances is the most flows that eviction passes over for one victim.
	maxSecondChances = 8
)

// sweep paces the walk over the entries by the clock. It goes by sections of
// entries, and skips the sections in which no flow can be due yet.
type sweep struct {
	section   int     // the section that was looked at last
	notBefore []int64 // for each section, a time before which none of its records ends
	time      int64   // of the last call of Sweep
	latest    int64   // the highest time of any call since the clock last stepped back
	owed      int64   // the sections that are due to be looked at, times sweepPeriod
}

// schedule has the sweep look at the section of flow id from the given time on.
func (s *sweep) schedule(id uint32, at int64) {
	s.notBefore[id/sectionSize] = min(s.notBefore[id/sectionSize], at)
}

// Sweep exports flows that have timed out by now. It does a bounded amount of
// work, and reports whether it has fallen behind and should be called again.
func (c *Cache) Sweep(now int64) (behind bool) {
	if c.flows == 0 { // start again at the front, so that a past burst costs no more sweeping
		c.top = 1
		c.freeHead = none
	}
	s := &c.sweep
	sections := int(c.top-1)/sectionSize + 1
	s.latest = max(s.latest, now)
	if s.latest-now > c.idle { // the clock has stepped back, so the schedule is void
		clear(s.notBefore[:sections])
		s.latest = now
	}
	elapsed := min(max(now-s.time, s.time-now), sweepPeriod)
	s.time = now
	s.owed = min(s.owed+elapsed*int64(sections), int64(sections+1)*sweepPeriod)
	for skips := sectionSize; s.owed >= sweepPeriod && skips > 0; skips-- {
		s.owed -= sweepPeriod
		s.section = (s.section + 1) % sections
		if s.notBefore[s.section] <= now {
			c.sweepSection(uint32(s.section), now)
			break
		}
	}
	return s.owed >= sweepPeriod
}

// sweepSection expires the flows of a section that are due, and schedules the section's next visit.
func (c *Cache) sweepSection(section uint32, now int64) {
	var due idBatch
	earliest := int64(math.MaxInt64)
	for id := section * sectionSize; id < min((section+1)*sectionSize, c.top); id++ {
		if e := &c.entries[id]; !e.isFree() {
			at := c.earliestEnd(e)
			earliest = min(earliest, at)
			isDue := at <= now || e.start-now >= c.idle // the second, if the clock has stepped back
			if isDue && due.add(id) {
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

// expireAll applies the timeouts to a batch of flows, and empties it. A flow may have left already, with its
// partner.
func (c *Cache) expireAll(due *idBatch, now int64) {
	for id := range c.eachPrefetched(due) {
		if !c.entries[id].isFree() {
			c.expire(id, now)
		}
	}
}

// evict exports flows early until no more than maxFlows are left, and egress nodes are no longer scarce. It chooses
// them by the CLOCK algorithm: a cursor goes round the entries, and spares those that got a packet since its last
// visit.
func (c *Cache) evict() {
	for c.flows > c.maxFlows || c.egressNodesAreScarce() {
		var chosen idBatch
		for secondChances := 0; chosen.n < min(max(c.flows-c.maxFlows, 1), maxBatch); {
			c.evictCursor = c.nextEntry(c.evictCursor)
			switch e := &c.entries[c.evictCursor]; {
			case e.isFree():
			case e.state&used != 0 && secondChances < maxSecondChances:
				e.state &^= used
				secondChances++
			default:
				chosen.add(c.evictCursor)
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
		if e := &c.entries[id]; !e.isFree() && (c.isWithinTimeouts(e, now) || !c.expire(id, now)) {
			c.end(id, flow.ForcedEnd)
		}
	}
	c.Flush()
}

// isWithinTimeouts is a quick test that no timeout has ended e. If it returns false, endReason has to decide.
func (c *Cache) isWithinTimeouts(e *entry, now int64) bool {
	return e.state&(finished|paired) == 0 && uint64(now-e.end) < uint64(c.idle) && now-e.start < c.active
}

// endAll ends a batch of flows, and empties it.
func (c *Cache) endAll(flows *idBatch, reason flow.EndReason) {
	for id := range c.eachPrefetched(flows) {
		if !c.entries[id].isFree() {
			c.end(id, reason)
		}
	}
}

// nextEntry returns the id after the given one, and wraps around at top.
func (c *Cache) nextEntry(id uint32) uint32 {
	if id+1 >= c.top {
		return 1
	}
	return id + 1
}

// idBatch collects flows that are about to enter or leave the indexes, so that their buckets can be prefetched.
type idBatch struct {
	ids [maxBatch]uint32
	n   int
}

func (b *idBatch) add(id uint32) (full bool) {
	b.ids[b.n] = id
	b.n++
	return b.n == maxBatch
}

// eachPrefetched yields the flows of b, and empties b. It prefetches each flow's buckets a few flows ahead.
func (c *Cache) eachPrefetched(b *idBatch) iter.Seq[uint32] {
	const ahead = 24
	return func(yield func(uint32) bool) {
		ids := b.ids[:b.n]
		b.n = 0
		for step := range len(ids) + ahead {
			if step < len(ids) {
				c.prefetchIndexes(ids[step])
			}
			if step >= ahead && !yield(ids[step-ahead]) {
				return
			}
		}
	}
}

// prefetchIndexes prefetches a flow's buckets in both indexes, and its state in the inspector.
func (c *Cache) prefetchIndexes(id uint32) {
	key := c.entries[id].key
	prefetch.One(&c.index[c.index.home(c.hash.key(key))])
	if c.joining {
		prefetch.One(&c.byTuple[c.byTuple.home(c.hash.tuple(key))])
	}
	if c.inspector != nil {
		c.inspector.Prefetch(id)
	}
}
