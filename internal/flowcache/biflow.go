package flowcache

import "flowprobe/internal/flow"

// pair joins a new flow, made for p, to its other direction if that is still
// going. The two then time out together, and keep their roles until they leave
// the cache. The initiator is whoever was seen first, unless that was with a
// SYN-ACK (RFC 5103, 5.1).
func (c *Cache) pair(id uint32, p *flow.Packet) {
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
	e.link, o.link = other, id
	e.state, o.state = e.state|paired, o.state|paired
}

// span returns the times and the state of a flow's next record, which for a
// biflow covers both directions.
func (c *Cache) span(e *entry) (start, end int64, s state) {
	if e.state&paired == 0 {
		return e.Start, e.End, e.state
	}
	o := &c.entries[e.link]
	end = max(e.End, o.End)
	switch {
	case e.state&o.state&empty != 0:
		return end, end, e.state | o.state
	case e.state&empty != 0:
		start = o.Start
	case o.state&empty != 0:
		start = e.Start
	default:
		start = min(e.Start, o.Start)
	}
	return start, end, (e.state | o.state) &^ empty
}

// state returns the state of a flow's next record.
func (c *Cache) state(id uint32) state {
	_, _, s := c.span(&c.entries[id])
	return s
}
