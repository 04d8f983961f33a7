package flowcache

import "flowprobe/internal/flow"

// Cut ends a flow's record before the packet that is being inspected. Only the Inspector may call it.
//
// Packets that were seen only outbound may yet turn out to be copies, so they cannot be exported now. They move to
// a split entry: a flow under a key that no packet has, which waits for its timeout as they would have. If the
// cache has no room for that, they are exported all the same.
func (c *Cache) Cut(id uint32, reason flow.EndReason) {
	partner := c.Partner(id)
	mayBeCopies := func(id uint32) bool { return c.entries[id].isOutbound() && c.entries[id].state&empty == 0 }
	if !mayBeCopies(id) && !mayBeCopies(partner) || c.flows+2 > c.maxFlows {
		c.export(id, reason)
		return
	}
	split := c.moveToSplitEntry(id)
	if partner != none {
		other := c.moveToSplitEntry(partner)
		c.extras[split].partner, c.extras[other].partner = other, split
	}
}

// moveToSplitEntry moves a flow's counters, egress interfaces and metadata to a new split entry, and returns that
// entry's id. The flow stays in the cache, empty.
func (c *Cache) moveToSplitEntry(id uint32) uint32 {
	e, k := &c.entries[id], c.keyOf(id)
	encapsulation := c.encapsulationOf(id)
	// A serial number in place of the encapsulation's hash makes the key differ from the flow's.
	c.splits++
	k.Rest = k.Rest&(flow.TupleMask|flow.IsOutbound) | flow.OwnEncapsulation | c.splits%flow.IsAggregated
	k.encapsulation = &encapsulation
	split := c.insert(&k, c.hash.key(k.ShortKey))
	moved := &c.entries[split]
	*moved = *e
	moved.key = k.ShortKey
	moved.state = e.state&^inspected | unlisted
	c.extras[split].egressHead = c.extras[id].egressHead
	e.state = e.state&^hasEgress | empty
	e.start = e.end
	if moved.isOutbound() {
		if c.countListed(&k) >= maxListed {
			c.unlist(c.quietestListed(&k, id))
		}
		c.byTuple.insert(c.hash.tuple(k.ShortKey), split)
		moved.state &^= unlisted
	}
	c.sweep.schedule(split, c.earliestEnd(moved))
	c.inspector.MoveValues(id, split)
	return split
}

// quietestListed returns the listed flow of a 5-tuple that has been quiet for longest, other than flow id.
func (c *Cache) quietestListed(k *wholeKey, id uint32) (quietest uint32) {
	for other := range c.byTuple.candidates(c.hash.tuple(k.ShortKey)) {
		if other != id && c.hasTuple(other, k) && (quietest == none || c.entries[other].end < c.entries[quietest].end) {
			quietest = other
		}
	}
	return quietest
}
