package flowcache

import "flowprobe/internal/flow"

// Cut ends a flow's record before the packet that is being inspected.
//
// Packets that were seen only outbound may yet turn out to be copies, so they cannot be exported now.
// They move to an heir: a flow under a key that no packet has, which waits for its timeout as they would have.
func (c *Cache) Cut(id uint32, reason flow.EndReason) {
	partner := c.Partner(id)
	mayBeCopies := func(id uint32) bool { return c.entries[id].isOutbound() && c.entries[id].state&empty == 0 }
	if !mayBeCopies(id) && !mayBeCopies(partner) || c.flows+2 > c.maxFlows {
		c.export(id, reason)
		return
	}
	heir := c.bequeath(id)
	if partner != none {
		other := c.bequeath(partner)
		c.extras[heir].other, c.extras[other].other = other, heir
	}
}

// bequeath leaves a flow empty, and returns its heir.
func (c *Cache) bequeath(id uint32) uint32 {
	e, k, context := &c.entries[id], c.keyOf(id), c.contextOf(id)
	c.heirs++
	k.Rest, k.context = k.Rest&(flow.TupleMask|flow.IsOutbound)|flow.OwnEncapsulation|c.heirs%flow.IsAggregated, &context
	heir := c.insert(&k, c.hash.key(k.ShortKey))
	h := &c.entries[heir]
	*h = *e
	h.key, h.state, c.extras[heir].exits = k.ShortKey, e.state&^inspected|unlisted, c.extras[id].exits
	e.state, e.start = e.state&^hasExits|empty, e.end
	if h.isOutbound() {
		if c.siblings(&k) >= maxListed {
			c.unlist(c.oldestSibling(&k, id))
		}
		c.byTuple.insert(c.hash.tuple(k.ShortKey), heir)
		h.state &^= unlisted
	}
	c.sweep.expect(heir, c.earliestEnd(h))
	c.inspector.MoveValues(id, heir)
	return heir
}

// oldestSibling returns the listed flow of a 5-tuple that has been quiet for longest, other than flow id.
func (c *Cache) oldestSibling(k *wholeKey, id uint32) (oldest uint32) {
	for other := range c.byTuple.candidates(c.hash.tuple(k.ShortKey)) {
		if other != id && c.hasTuple(other, k) && (oldest == none || c.entries[other].end < c.entries[oldest].end) {
			oldest = other
		}
	}
	return oldest
}
