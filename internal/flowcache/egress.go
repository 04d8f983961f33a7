package flowcache

// An outbound packet joins the inbound flow that has its 5-tuple, whatever
// became of its tags and labels. A second index, by 5-tuple, lists the inbound
// flow that had the latest packet, or else the flows seen only outbound.

import (
	"math"

	"flowprobe/internal/flow"
)

const (
	// maxListed is the most outbound flows of one 5-tuple that an inbound
	// flow can still take over.
	maxListed = 32
	// spareExits is how many more exits there are than flows. When they run
	// out, flows are exported early.
	spareExits = 1 << 18
)

// exit counts a flow's packets on one egress interface. A flow's exits form a
// list in ascending order.
type exit struct {
	iface   uint32
	packets uint32 // it saturates
	next    uint32
}

// EgressCounts accounts for outbound packets.
type EgressCounts struct {
	Copies uint64 // of inbound packets
	// OutboundOnly are those of open flows that were seen only outbound. They
	// become copies if the inbound packets are yet to be read.
	OutboundOnly uint64
	Cut          uint64 // not listed, since the flow has flow.MaxEgress interfaces
}

// Egress returns the account of outbound packets.
func (c *Cache) Egress() EgressCounts { return c.egress }

// StartJoining builds the index by 5-tuple. The first outbound packet does so
// too, but with many flows open that is a pause.
func (c *Cache) StartJoining() {
	if c.joining {
		return
	}
	c.joining = true
	for id := uint32(1); id < c.top; id++ {
		if e := &c.entries[id]; !e.free() {
			if rival := c.listed(&e.Tuple); rival == none || c.entries[rival].End < e.End {
				c.list(id, e.End)
			}
		}
	}
}

// listed returns a listed flow of a 5-tuple. An inbound one is the only one.
func (c *Cache) listed(t *flow.Tuple) uint32 {
	for id := range c.byTuple.candidates(c.hash.tuple(t)) {
		if c.entries[id].Tuple == *t {
			return id
		}
	}
	return none
}

func (c *Cache) unlist(id uint32) {
	if e := &c.entries[id]; e.state&unlisted == 0 {
		c.byTuple.remove(c.hash.tuple(&e.Tuple), id)
		e.state |= unlisted
	}
}

// list makes an inbound flow the one that outbound packets join, and has it
// take over those that came early.
func (c *Cache) list(id uint32, now int64) {
	e := &c.entries[id]
	for other := c.listed(&e.Tuple); other != none; other = c.listed(&e.Tuple) {
		if !c.entries[other].Outbound {
			c.unlist(other)
		} else if !c.gone(other, now) {
			c.takeOver(e, other)
		}
	}
	c.byTuple.insert(c.hash.tuple(&e.Tuple), id)
	e.state &^= unlisted
}

// gone ends a flow that has timed out, but cuts no record at the active
// timeout: that would part a packet from its copies.
func (c *Cache) gone(id uint32, now int64) bool {
	return now-c.entries[id].End >= c.linger && c.expire(id, now)
}

func (c *Cache) takeOver(e *entry, outbound uint32) {
	o := &c.entries[outbound]
	if o.state&empty == 0 {
		c.egress.OutboundOnly -= o.Packets
		c.egress.Copies += o.Packets
	}
	for at := o.exits; at != none; at = c.exits[at].next {
		c.leave(e, c.exits[at].iface, c.exits[at].packets)
	}
	if o.state&paired != 0 {
		c.entries[o.link].state &^= paired
	}
	c.remove(outbound)
}

// countOutbound handles a packet that was seen leaving by interface p.Ingress.
func (c *Cache) countOutbound(p *flow.Packet) {
	c.StartJoining()
	c.unusual |= unlisted
	if id := c.listed(&p.Tuple); id != none && !c.entries[id].Outbound && !c.gone(id, p.Time) {
		c.leave(&c.entries[id], p.Ingress, p.Count)
		c.egress.Copies += uint64(p.Count)
		return
	}
	own := *p
	own.Ingress = 0
	id := c.open(&own, c.hash.key(&own.Key, &own.Deep))
	e := &c.entries[id]
	// Packets for a group leave by several interfaces, and count once.
	if n := c.leave(e, p.Ingress, p.Count); p.ToGroup() && e.state&empty == 0 && n != 0 && uint64(n) <= e.Packets {
		c.egress.Copies += uint64(p.Count)
		return
	}
	c.egress.OutboundOnly += uint64(p.Count)
	c.credit(id, p)
	if e.state&unlisted != 0 && c.siblings(&e.Tuple) < maxListed {
		c.byTuple.insert(c.hash.tuple(&e.Tuple), id)
		e.state &^= unlisted
	}
}

func (c *Cache) siblings(t *flow.Tuple) (n int) {
	for id := range c.byTuple.candidates(c.hash.tuple(t)) {
		if c.entries[id].Tuple == *t {
			n++
		}
	}
	return n
}

// leave counts packets of e on an egress interface. It returns how many that
// makes, or 0 if the interface cannot be listed.
func (c *Cache) leave(e *entry, iface, packets uint32) uint32 {
	link, length := &e.exits, 0
	for at := e.exits; at != none; at = c.exits[at].next {
		if x := &c.exits[at]; x.iface == iface {
			x.packets += min(packets, math.MaxUint32-x.packets)
			return x.packets
		} else if x.iface < iface {
			link = &x.next
		}
		length++
	}
	if length == flow.MaxEgress {
		c.egress.Cut += uint64(packets)
		return 0
	}
	at := c.freedExit
	if at != none {
		c.freedExit = c.exits[at].next
	} else {
		at = uint32(c.usedExits + 1)
	}
	c.usedExits++
	c.exits[at], *link = exit{iface, packets, *link}, at
	return packets
}

// exitsAreScarce reports whether the next stride might run out of exits.
func (c *Cache) exitsAreScarce() bool { return c.usedExits > len(c.exits)-2*(stride+flow.MaxEgress) }

func (c *Cache) dropExits(e *entry) {
	for e.exits != none {
		at := e.exits
		e.exits, c.exits[at].next = c.exits[at].next, c.freedExit
		c.freedExit = at
		c.usedExits--
	}
}

// exportExits moves the egress list of e to its record.
func (c *Cache) exportExits(e *entry, r *flow.Record) {
	r.EgressAt, r.EgressCount, r.AllEgress = uint16(len(c.out.Egress)), 0, true
	for at := e.exits; at != none; at = c.exits[at].next {
		c.out.Egress = append(c.out.Egress, c.exits[at].iface)
		r.EgressCount++
		r.AllEgress = r.AllEgress && uint64(c.exits[at].packets) >= r.Packets
	}
	c.dropExits(e)
}
