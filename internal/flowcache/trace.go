package flowcache

// This file lets an aggregated packet and its outbound copy count once.
//
// An aggregated packet has no flow that its copy could join, or that its original could absorb if it is the copy.
// Instead it leaves a trace: the hash of its 5-tuple, and its aggregate. Only the latest traces are kept.

import "flowprobe/internal/flow"

// traceLife is how long after a packet its copy may come.
const traceLife = int64(Linger)

// traceSets is the number of sets of traces. They take 8 MB, which are touched only if a flood is forwarded.
const traceSets = 1 << 15

// trace stands for the latest aggregated packets of one 5-tuple, in one direction.
type trace struct {
	tuple     uint64 // the wide hash of the 5-tuple
	time      int64  // of the latest packet
	aggregate uint32 // the id of the entry that counted the packets
	// If the aggregate is outbound, these are what reclaimCopies moves out of it.
	egress, packets, octets uint32
}

// traceSet is the slots in which the trace of one 5-tuple can be.
type traceSet [8]trace

func (c *Cache) traceSetOf(tuple uint64) *traceSet { return &c.traces[tuple>>32%traceSets] }

// findTrace returns the slot for the trace of k's 5-tuple, and that tuple's hash. The slot is the tuple's own, or
// else the oldest of its set. Found reports whether it holds a trace of the tuple that is still valid.
func (c *Cache) findTrace(k *wholeKey, now int64) (_ *trace, tuple uint64, found bool) {
	tuple = c.hash.wide(tupleOf(k.ShortKey))
	set := c.traceSetOf(tuple)
	oldest := &set[0]
	for i := range set {
		t := &set[i]
		if t.tuple == tuple {
			e := &c.entries[t.aggregate]
			return t, tuple, max(now-t.time, t.time-now) < traceLife && e.isAggregate()
		}
		if t.time < oldest.time {
			oldest = t
		}
	}
	return oldest, tuple, false
}

// addTrace records that p was counted in aggregate id. An inbound packet first reclaims any copies that came before
// it.
func (c *Cache) addTrace(id uint32, p *flow.Descriptor, k *wholeKey, egress uint32) {
	isOutbound := k.Rest&flow.IsOutbound != 0
	if !isOutbound {
		c.reclaimCopies(id, k, p.Time)
	}
	t, tuple, found := c.findTrace(k, p.Time)
	if !found || t.aggregate != id || t.octets+p.Octets < t.octets { // the last is an overflow
		*t = trace{tuple: tuple, aggregate: id}
	}
	t.time = p.Time
	if isOutbound {
		t.egress = egress
		t.packets += p.Count
		t.octets += p.Octets
	}
}

// tracedAggregate returns the aggregate that has an outbound packet's inbound original, or none.
func (c *Cache) tracedAggregate(k *wholeKey, now int64) uint32 {
	if c.aggregates == 0 {
		return none
	}
	if t, _, found := c.findTrace(k, now); found && !c.entries[t.aggregate].isOutbound() {
		return t.aggregate
	}
	return none
}

// reclaimCopies is called for an inbound packet that is counted in entry id. If its outbound copies came first and
// were aggregated, it subtracts them from their aggregate, and adds their egress interface to entry id.
func (c *Cache) reclaimCopies(id uint32, k *wholeKey, now int64) {
	t, _, found := c.findTrace(k, now)
	if !found {
		return
	}
	e := &c.entries[t.aggregate]
	packets, octets := uint64(t.packets), uint64(t.octets)
	// Copies whose record has been made cannot be reclaimed, just as with an exact flow.
	if !e.isOutbound() || e.state&empty != 0 || e.start > t.time || e.packets() < packets || e.octets < octets {
		return
	}
	e.state -= state(packets) << packetsAt
	e.octets -= octets
	c.egress.OutboundOnly -= packets
	c.egress.Copies += packets
	c.countEgress(id, t.egress, t.packets)
	if e.packets() == 0 {
		e.state |= empty
		c.dropEgress(t.aggregate)
	}
	*t = trace{}
}
