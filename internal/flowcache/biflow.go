package flowcache

import "flowprobe/internal/flow"

// pair joins a new flow, made for p, to its other direction if that is still
// going. The two then time out together, and keep their roles until they leave
// the cache. The initiator is whoever was seen first, unless that was with a
// SYN-ACK (RFC 5103, 5.1).
func (c *Cache) pair(id uint32, p *flow.Descriptor) {
	e := &c.entries[id]
	if p.TCPFlags&(flow.SYN|flow.ACK) == flow.SYN|flow.ACK {
		e.state |= responder
	}
	other := c.opposite(id)
	if other == none || c.expireBefore(other, p) || c.entries[other].state&paired != 0 {
		return
	}
	o := &c.entries[other]
	if e.state&responder != 0 || o.state&responder == 0 {
		e.state, o.state = e.state|responder, o.state&^responder
	}
	c.extras[id].other, c.extras[other].other = other, id
	e.state, o.state = e.state|paired, o.state|paired
}

// align lets each direction of a biflow count on the quick path, which sees only
// its own entry, unless the other has finished or began much earlier.
func (c *Cache) align(id uint32) {
	mark := func(e, other *entry) {
		e.state &^= follows
		if other.state&finished != 0 || other.state&empty == 0 && e.start-other.start > c.slack {
			e.state |= follows
		}
	}
	e, o := &c.entries[id], &c.entries[c.extras[id].other]
	mark(e, o)
	mark(o, e)
}

// span returns the times and the state of a flow's next record, which for a
// biflow covers both directions.
func (c *Cache) span(id uint32) (start, end int64, s state) {
	e := &c.entries[id]
	if e.state&paired == 0 {
		return e.start, e.end, e.state
	}
	o := &c.entries[c.extras[id].other]
	end = max(e.end, o.end)
	switch {
	case e.state&o.state&empty != 0:
		return end, end, e.state | o.state
	case e.state&empty != 0:
		start = o.start
	case o.state&empty != 0:
		start = e.start
	default:
		start = min(e.start, o.start)
	}
	return start, end, (e.state | o.state) &^ empty
}

// isFinished reports whether either direction has seen a FIN or an RST.
func (c *Cache) isFinished(id uint32) bool {
	s := c.entries[id].state
	return s&finished != 0 || s&paired != 0 && c.entries[c.extras[id].other].state&finished != 0
}
