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
		if e, k := &c.entries[id], c.keyOf(id); !e.free() && !e.isAggregate() {
			if rival := c.listed(&k); rival == none || c.entries[rival].end < e.end {
				c.list(id, e.end)
			}
		}
	}
}

// listed returns a listed flow of a key's 5-tuple. An inbound one is the only one.
func (c *Cache) listed(k *wholeKey) uint32 {
	for id := range c.byTuple.candidates(c.hash.tuple(k.ShortKey)) {
		if !c.entries[id].free() && c.hasTuple(id, k) {
			return id
		}
	}
	return none
}

func (c *Cache) unlist(id uint32) {
	if e := &c.entries[id]; e.state&unlisted == 0 {
		c.byTuple.remove(c.hash.tuple(e.key), id)
		e.state |= unlisted
	}
}

// list makes an inbound flow the one that outbound packets join, and has it
// take over those that came early.
func (c *Cache) list(id uint32, now int64) {
	k := c.keyOf(id)
	for other := c.listed(&k); other != none; other = c.listed(&k) {
		if !c.entries[other].isOutbound() {
			c.unlist(other)
		} else if !c.gone(other, now) {
			c.takeOver(id, other)
		}
	}
	c.byTuple.insert(c.hash.tuple(k.ShortKey), id)
	c.entries[id].state &^= unlisted
	if c.aggregates > 0 {
		c.takeBack(id, &k, now)
	}
}

// gone ends a flow that has timed out, but cuts no record at the active
// timeout: that would part a packet from its copies.
func (c *Cache) gone(id uint32, now int64) bool {
	return now-c.entries[id].end >= c.linger && c.expire(id, now)
}

func (c *Cache) takeOver(id, outbound uint32) {
	o := &c.entries[outbound]
	if o.state&empty == 0 {
		c.egress.OutboundOnly -= o.packets()
		c.egress.Copies += o.packets()
	}
	for at := c.firstExit(outbound); at != none; at = c.exits[at].next {
		c.leave(id, c.exits[at].iface, c.exits[at].packets)
	}
	if o.state&paired != 0 {
		c.entries[c.extras[outbound].other].state &^= paired | follows
	}
	c.remove(outbound, true)
}

// countOutbound handles a packet that was seen leaving by an interface.
func (c *Cache) countOutbound(in *flow.Descriptors, i int, k *wholeKey, hash uint32) {
	p, egress := &in.Packets[i], in.Extras[i].Egress
	c.StartJoining()
	c.quick.states |= unlisted
	original := c.listed(k)
	if original == none || c.entries[original].isOutbound() || c.gone(original, p.Time) {
		original = c.tracedAggregate(k, p.Time)
	}
	if original != none {
		c.leave(original, egress, p.Count)
		c.egress.Copies += uint64(p.Count)
		return
	}
	id := c.open(p, k, hash, egress)
	if id == none {
		return
	}
	c.inspect(id, i, p)
	e := &c.entries[id]
	// Packets for a group leave by several interfaces, and count once.
	if n := c.leave(id, egress, p.Count); isToGroup(p, k) && e.state&empty == 0 && n != 0 && uint64(n) <= e.packets() {
		c.egress.Copies += uint64(p.Count)
		return
	}
	c.egress.OutboundOnly += uint64(p.Count)
	c.credit(id, p)
	if e.state&unlisted != 0 && c.siblings(k) < maxListed {
		c.byTuple.insert(c.hash.tuple(k.ShortKey), id)
		e.state &^= unlisted
	}
}

// isToGroup reports whether a packet is multicast or broadcast.
func isToGroup(p *flow.Descriptor, k *wholeKey) bool {
	var t flow.Tuple
	k.ExpandTuple(&t, k.addresses)
	return p.MACs[0]&1 != 0 || t.Dst[0] == 0xff || t.Version == 4 && t.Dst[0]>>4 == 0xe
}

func (c *Cache) siblings(k *wholeKey) (n int) {
	for id := range c.byTuple.candidates(c.hash.tuple(k.ShortKey)) {
		if c.hasTuple(id, k) {
			n++
		}
	}
	return n
}

func (c *Cache) firstExit(id uint32) uint32 {
	if c.entries[id].state&hasExits == 0 {
		return none
	}
	return c.extras[id].exits
}

// leave counts packets of a flow on an egress interface. It returns how many that
// makes, or 0 if the interface cannot be listed.
func (c *Cache) leave(id, iface, packets uint32) uint32 {
	link, length := &c.extras[id].exits, 0
	*link = c.firstExit(id)
	c.entries[id].state |= hasExits
	for at := *link; at != none; at = c.exits[at].next {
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

func (c *Cache) dropExits(id uint32) {
	for at := c.firstExit(id); at != none; {
		at, c.exits[at].next, c.freedExit = c.exits[at].next, c.freedExit, at
		c.usedExits--
	}
	c.entries[id].state &^= hasExits
}

// exportExits moves a flow's egress list to its record.
func (c *Cache) exportExits(id uint32, r *flow.Record) {
	for at := c.firstExit(id); at != none; at = c.exits[at].next {
		c.out.Egress = append(c.out.Egress, c.exits[at].iface)
		r.EgressCount++
		r.AllEgress = r.AllEgress && uint64(c.exits[at].packets) >= r.Packets
	}
	c.dropExits(id)
}
