package flowcache

import "flowprobe/internal/flow"

// pair joins a new flow, made for p, to its other direction if that is still open. The two partners then time out
// together, and keep their roles until they leave the cache. The initiator is whoever was seen first, unless that
// was with a SYN-ACK (RFC 5103, 5.1).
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
		e.state |= responder
		o.state &^= responder
	}
	c.extras[id].partner, c.extras[other].partner = other, id
	e.state |= paired
	o.state |= paired
}

// updateFollows sets or clears the follows flag in both directions of a biflow. The quick path sees only a flow's
// own entry, so a flow has to leave it if its partner has finished, or began more than slack earlier.
func (c *Cache) updateFollows(id uint32) {
	update := func(e, other *entry) {
		e.state &^= follows
		if other.state&finished != 0 || other.state&empty == 0 && e.start-other.start > c.slack {
			e.state |= follows
		}
	}
	e, o := &c.entries[id], &c.entries[c.extras[id].partner]
	update(e, o)
	update(o, e)
}

// span returns the times and the state of a flow's next record, which for a
// biflow covers both directions.
func (c *Cache) span(id uint32) (start, end int64, s state) {
	e := &c.entries[id]
	if e.state&paired == 0 {
		return e.start, e.end, e.state
	}
	o := &c.entries[c.extras[id].partner]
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
	return s&finished != 0 || s&paired != 0 && c.entries[c.extras[id].partner].state&finished != 0
}
