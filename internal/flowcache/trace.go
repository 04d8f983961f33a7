package flowcache

// An aggregated packet leaves no flow that its outbound copy could join, or that could take
// it over if it is the copy. So that it still counts once, it leaves a trace: its 5-tuple's
// hash and its aggregate. Only the latest traces are kept.

import "flowprobe/internal/flow"

// traceLife is how long after a packet its copy may come.
const traceLife = int64(Linger)

// traceSets take 8 MB, which are touched only if a flood is forwarded.
const traceSets = 1 << 15

// trace stands for the latest aggregated packets of one 5-tuple, in one direction.
type trace struct {
	tuple     uint64 // a hash
	time      int64
	aggregate uint32
	// If the aggregate is outbound, these are what an inbound packet takes back out of it.
	egress, packets, octets uint32
}

// traceSet is the places that one 5-tuple's trace can have.
type traceSet [8]trace

func (c *Cache) traceSetOf(tuple uint64) *traceSet { return &c.traces[tuple>>32%traceSets] }

// findTrace returns a 5-tuple's trace, or else the oldest one of its set.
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

// trace notes a packet that was counted in aggregate id.
func (c *Cache) trace(id uint32, p *flow.Descriptor, k *wholeKey, egress uint32) {
	isOutbound := k.Rest&flow.IsOutbound != 0
	if !isOutbound {
		c.takeBack(id, k, p.Time)
	}
	t, tuple, found := c.findTrace(k, p.Time)
	if !found || t.aggregate != id || t.octets+p.Octets < t.octets {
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

// takeBack is for an inbound packet, which is counted in entry id. If its copies came
// first and were aggregated, they leave their aggregate.
func (c *Cache) takeBack(id uint32, k *wholeKey, now int64) {
	t, _, found := c.findTrace(k, now)
	if !found {
		return
	}
	e, packets, octets := &c.entries[t.aggregate], uint64(t.packets), uint64(t.octets)
	// Once their record is made, they are beyond recall, as those of an exact flow are.
	if !e.isOutbound() || e.state&empty != 0 || e.start > t.time || e.packets() < packets || e.octets < octets {
		return
	}
	e.state -= state(packets) << packetsAt
	e.octets -= octets
	c.egress.OutboundOnly -= packets
	c.egress.Copies += packets
	c.leave(id, t.egress, t.packets)
	if e.packets() == 0 {
		e.state |= empty
		c.dropExits(t.aggregate)
	}
	*t = trace{}
}
