package flowcache

import "flowprobe/internal/flow"

// Inspector keeps the application metadata of flows, by their ids. No flow has id 0. The cache calls it on the
// cache's own goroutine.
type Inspector interface {
	// Inspect takes p, packet i of its batch, before it is counted in flow id. It reports whether it wants the
	// flow's further packets. It gets every SYN, whatever it has reported.
	Inspect(id uint32, i int, p *flow.Descriptor) (wantsMore bool)
	// Report appends the flow.Metadata of the record for flow id, if there is any. Reply is the flow's partner in
	// a biflow, or 0.
	Report(b []byte, id, reply uint32) []byte
	// MoveValues moves the values for the next record of flow id to a split entry, which is never inspected.
	MoveValues(id, split uint32)
	// Prefetch announces that flow id is about to be inspected or reported.
	Prefetch(id uint32)
	// Forget drops the state of a flow that leaves the cache. If isCopy is set, the flow leaves without a record,
	// because its packets were outbound copies of another flow's.
	Forget(id uint32, isCopy bool)
}

// Numbers returns one more than the highest id that a flow can have.
func (c *Cache) Numbers() int { return len(c.entries) }

// SetInspector has i inspect every new flow. Call it before the first Update.
func (c *Cache) SetInspector(i Inspector) {
	c.inspector = i
	c.initialState |= inspected
	c.out = flow.NewBatch(true)
	c.quick.tcpFlags |= flow.SYN
}

// inspect shows p, packet i of its batch, to the inspector if the inspector wants it. Id may be none.
func (c *Cache) inspect(id uint32, i int, p *flow.Descriptor) {
	switch e := &c.entries[id]; {
	case c.inspector == nil || id == none || e.state&inspected == 0 && p.TCPFlags&flow.SYN == 0:
	case c.inspector.Inspect(id, i, p):
		e.state |= inspected
	default:
		e.state &^= inspected
	}
}

// Opposite returns the flow that runs against flow id, or 0. If there is none with the same encapsulation, it
// returns the latest flow with the reversed 5-tuple, for which it may have to build the index by 5-tuple.
func (c *Cache) Opposite(id uint32) uint32 {
	other := c.opposite(id)
	varyingBits := c.keyBits.set & c.keyBits.clear
	allShareEncapsulation := varyingBits&^flow.TupleMask == 0 && c.entries[id].key.Rest&flow.OwnEncapsulation == 0
	if other != none || allShareEncapsulation {
		return other
	}
	c.StartJoining()
	var back flow.Addresses
	key := c.reverseKey(id, &back)
	return c.findListed(&key)
}

// Partner returns the flow that shares its records with flow id, or 0.
func (c *Cache) Partner(id uint32) uint32 {
	if c.entries[id].state&paired == 0 {
		return none
	}
	return c.extras[id].partner
}

// exportMetadata adds the inspector's metadata for flow id to its record.
func (c *Cache) exportMetadata(id uint32, r *flow.Record) {
	at := len(c.out.Metadata)
	c.out.Metadata = c.inspector.Report(c.out.Metadata, id, c.Partner(id))
	if len(c.out.Metadata) > at {
		r.MetadataAt = uint32(at + 1)
	}
}
