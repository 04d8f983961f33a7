package flowcache

// This file joins outbound packets to inbound flows, so that a forwarded packet counts once.
//
// An outbound packet is a copy if an inbound flow has its 5-tuple, whatever became of its tags and labels. It then
// only adds its interface to that flow's egress interfaces. A second index, Cache.byTuple, lists for each 5-tuple
// the inbound flow that had the latest packet, or else the flows seen only outbound. The inbound flow absorbs
// those when it appears, since a copy may be read before its original.

import "flowprobe/internal/flow"

const (
	// maxListed is the most outbound flows of one 5-tuple that are listed. An inbound flow absorbs only those.
	maxListed = 32
	// spareEgressNodes is how many more egress nodes there are than flows. When the nodes run out, flows are
	// exported early.
	spareEgressNodes = 1 << 18
)

// EgressCounts accounts for outbound packets.
type EgressCounts struct {
	// Copies counts the outbound packets that were counted already, as inbound packets or on another interface.
	Copies uint64
	// OutboundOnly counts the packets in open flows that were seen only outbound. They become copies if their
	// inbound originals are yet to be read.
	OutboundOnly uint64
	// Cut counts the packets whose interface was not recorded, because their flow had flow.MaxEgress already.
	Cut uint64
}

// Egress returns the counts of outbound packets.
func (c *Cache) Egress() EgressCounts { return c.egress }

// StartJoining builds the index by 5-tuple, unless it exists. The first outbound packet does so too, but with many
// flows open that causes a pause.
func (c *Cache) StartJoining() {
	if c.joining {
		return
	}
	c.joining = true
	for id := uint32(1); id < c.top; id++ {
		if e, k := &c.entries[id], c.keyOf(id); !e.isFree() && !e.isAggregate() {
			if rival := c.findListed(&k); rival == none || c.entries[rival].end < e.end {
				c.listInbound(id, e.end)
			}
		}
	}
}

// findListed returns a listed flow with the 5-tuple of k, or none. If that flow is inbound, no other is listed.
func (c *Cache) findListed(k *wholeKey) uint32 {
	for id := range c.byTuple.candidates(c.hash.tuple(k.ShortKey)) {
		if !c.entries[id].isFree() && c.hasTuple(id, k) {
			return id
		}
	}
	return none
}

// unlist removes a flow from the index by 5-tuple, if it is listed.
func (c *Cache) unlist(id uint32) {
	if e := &c.entries[id]; e.state&unlisted == 0 {
		c.byTuple.remove(c.hash.tuple(e.key), id)
		e.state |= unlisted
	}
}

// listInbound makes an inbound flow the one that outbound packets of its 5-tuple join. It absorbs the copies that
// came before it.
func (c *Cache) listInbound(id uint32, now int64) {
	k := c.keyOf(id)
	for other := c.findListed(&k); other != none; other = c.findListed(&k) {
		if !c.entries[other].isOutbound() {
			c.unlist(other)
		} else if !c.expireIfQuiet(other, now) {
			c.absorbCopies(id, other)
		}
	}
	c.byTuple.insert(c.hash.tuple(k.ShortKey), id)
	c.entries[id].state &^= unlisted
	if c.aggregates > 0 {
		c.reclaimCopies(id, &k, now)
	}
}

// expireIfQuiet applies the timeouts to a flow that has been quiet for the linger time, and reports whether it has
// left the cache. It leaves a busier flow alone, where the active timeout would separate a packet from its copies.
func (c *Cache) expireIfQuiet(id uint32, now int64) bool {
	return now-c.entries[id].end >= c.linger && c.expire(id, now)
}

// absorbCopies removes an outbound flow whose packets have turned out to be copies of inbound flow id, and adds its
// egress interfaces to those of flow id.
func (c *Cache) absorbCopies(id, outbound uint32) {
	o := &c.entries[outbound]
	if o.state&empty == 0 {
		c.egress.OutboundOnly -= o.packets()
		c.egress.Copies += o.packets()
	}
	for at := c.egressHead(outbound); at != none; at = c.egressNodes[at].next {
		c.countEgress(id, c.egressNodes[at].iface, c.egressNodes[at].packets)
	}
	if o.state&paired != 0 {
		c.entries[c.extras[outbound].partner].state &^= paired | follows
	}
	c.remove(outbound, true)
}

// countOutbound counts packet i, which was seen leaving by an interface: as a copy if its original is known, and
// otherwise in an outbound flow or aggregate.
func (c *Cache) countOutbound(in *flow.Descriptors, i int, k *wholeKey, hash uint32) {
	p, egress := &in.Packets[i], in.Extras[i].Egress
	c.StartJoining()
	c.quick.states |= unlisted // from now on, the slow path has to list an inbound flow at its next packet
	original := c.findListed(k)
	if original == none || c.entries[original].isOutbound() || c.expireIfQuiet(original, p.Time) {
		original = c.tracedAggregate(k, p.Time)
	}
	if original != none {
		c.countEgress(original, egress, p.Count)
		c.egress.Copies += uint64(p.Count)
		return
	}
	id := c.entryFor(p, k, hash, egress)
	if id == none {
		return
	}
	c.inspect(id, i, p)
	e := &c.entries[id]
	// A packet for a group leaves by several interfaces, and counts once: it is a copy unless its interface has
	// now carried more packets than the flow has.
	carried := c.countEgress(id, egress, p.Count)
	if isToGroup(p, k) && e.state&empty == 0 && carried != 0 && uint64(carried) <= e.packets() {
		c.egress.Copies += uint64(p.Count)
		return
	}
	c.egress.OutboundOnly += uint64(p.Count)
	c.addExact(id, p)
	if e.state&unlisted != 0 && c.countListed(k) < maxListed {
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

// countListed returns how many listed flows have the 5-tuple of k.
func (c *Cache) countListed(k *wholeKey) (n int) {
	for id := range c.byTuple.candidates(c.hash.tuple(k.ShortKey)) {
		if c.hasTuple(id, k) {
			n++
		}
	}
	return n
}
