package flowcache

import "flowprobe/internal/flow"

// Inspector keeps the application metadata of flows, by their numbers. No flow has number 0.
type Inspector interface {
	// Inspect takes the ith packet of a batch before it is counted, and reports
	// whether it wants the flow's further ones. It gets every SYN.
	Inspect(id uint32, i int, p *flow.Descriptor) (goesOn bool)
	// Report appends the flow.Metadata of a record, if it has any. Reply is a biflow's other direction.
	Report(b []byte, id, reply uint32) []byte
	// MoveValues moves the values for a flow's record to another flow, which is never inspected.
	MoveValues(id, heir uint32)
	// Prefetch tells of a flow that is about to be inspected or reported.
	Prefetch(id uint32)
	// Forget takes a flow that leaves the cache. A copy's packets are in another flow.
	Forget(id uint32, isCopy bool)
}

// Numbers returns one more than the highest number that a flow can have.
func (c *Cache) Numbers() int { return len(c.entries) }

// SetInspector comes before the first packet.
func (c *Cache) SetInspector(i Inspector) {
	c.inspector, c.fresh, c.out = i, c.fresh|inspected, flow.NewBatch(true)
	c.quick.tcpFlags |= flow.SYN
}

func (c *Cache) inspect(id uint32, i int, p *flow.Descriptor) {
	switch e := &c.entries[id]; {
	case c.inspector == nil || id == none || e.state&inspected == 0 && p.TCPFlags&flow.SYN == 0:
	case c.inspector.Inspect(id, i, p):
		e.state |= inspected
	default:
		e.state &^= inspected
	}
}

// Opposite returns the flow that runs against flow id, or 0. If there is none with the
// same interface, tags, labels and tunnel, it is the latest that has the 5-tuple.
func (c *Cache) Opposite(id uint32) uint32 {
	other := c.opposite(id)
	if other != none || c.contextBits[0]&c.contextBits[1]&^flow.TupleMask == 0 && c.entries[id].key.Rest&flow.OwnEncapsulation == 0 {
		return other
	}
	c.StartJoining()
	var back flow.Addresses
	key := c.reverseKey(id, &back)
	return c.listed(&key)
}

// Partner returns the flow that shares its records with flow id, or 0.
func (c *Cache) Partner(id uint32) uint32 {
	if c.entries[id].state&paired == 0 {
		return none
	}
	return c.extras[id].other
}

func (c *Cache) exportMetadata(id uint32, r *flow.Record) {
	at := len(c.out.Metadata)
	if c.out.Metadata = c.inspector.Report(c.out.Metadata, id, c.Partner(id)); len(c.out.Metadata) > at {
		r.MetadataAt = uint32(at + 1)
	}
}
