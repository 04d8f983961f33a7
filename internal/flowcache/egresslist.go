package flowcache

// This file keeps each flow's egress interfaces, as a linked list in Cache.egressNodes.

import (
	"math"

	"flowprobe/internal/flow"
)

// egressNode counts a flow's packets on one egress interface. A flow's nodes are in ascending order of interface.
type egressNode struct {
	iface   uint32
	packets uint32 // saturates
	next    uint32 // the flow's next node, or the next free node; none ends the list
}

// egressHead returns the first egress node of a flow, or none.
func (c *Cache) egressHead(id uint32) uint32 {
	if c.entries[id].state&hasEgress == 0 {
		return none
	}
	return c.extras[id].egressHead
}

// countEgress counts packets of a flow on an egress interface, and returns the flow's total on that interface. It
// returns 0 if the interface is new and the flow's list is full.
func (c *Cache) countEgress(id, iface, packets uint32) uint32 {
	link := &c.extras[id].egressHead // where a new node belongs
	length := 0
	*link = c.egressHead(id)
	c.entries[id].state |= hasEgress
	for at := *link; at != none; at = c.egressNodes[at].next {
		if node := &c.egressNodes[at]; node.iface == iface {
			node.packets += min(packets, math.MaxUint32-node.packets)
			return node.packets
		} else if node.iface < iface {
			link = &node.next
		}
		length++
	}
	if length == flow.MaxEgress {
		c.egress.Cut += uint64(packets)
		return 0
	}
	at := c.freeEgressHead
	if at != none {
		c.freeEgressHead = c.egressNodes[at].next
	} else { // without a free node, those in use are the first ones
		at = uint32(c.usedEgressNodes + 1)
	}
	c.usedEgressNodes++
	c.egressNodes[at] = egressNode{iface, packets, *link}
	*link = at
	return packets
}

// egressNodesAreScarce reports whether the next batch might run out of egress nodes.
func (c *Cache) egressNodesAreScarce() bool {
	return c.usedEgressNodes > len(c.egressNodes)-2*(maxBatch+flow.MaxEgress)
}

// dropEgress frees a flow's egress nodes.
func (c *Cache) dropEgress(id uint32) {
	for at := c.egressHead(id); at != none; {
		next := c.egressNodes[at].next
		c.egressNodes[at].next = c.freeEgressHead
		c.freeEgressHead = at
		at = next
		c.usedEgressNodes--
	}
	c.entries[id].state &^= hasEgress
}

// exportEgress moves a flow's egress interfaces to its record, whose Packets must be set.
func (c *Cache) exportEgress(id uint32, r *flow.Record) {
	for at := c.egressHead(id); at != none; at = c.egressNodes[at].next {
		c.out.Egress = append(c.out.Egress, c.egressNodes[at].iface)
		r.EgressCount++
		r.AllEgress = r.AllEgress && uint64(c.egressNodes[at].packets) >= r.Packets
	}
	c.dropEgress(id)
}
