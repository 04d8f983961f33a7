package flowcache

// This file counts the packets that the flood guard denies a flow of their own.
// An aggregate is an entry like any other, under a key that no packet has. It is never
// paired, inspected or listed by its 5-tuple, and no FIN or RST ends it.

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
)

// maxAggregates is how many a shard holds before it gives up the rest of their keys too.
const maxAggregates = 1 << 16

// Guard returns what decides which new flows are aggregated.
func (c *Cache) Guard() *flood.Guard { return c.guard }

// aggregate counts the first packet of a flow under a coarser key, if the guard says so. It reports whether it did.
// Egress is the interface that an outbound packet left by.
func (c *Cache) aggregate(p *flow.Brief, k *wholeKey, egress uint32) bool {
	isOutbound := k.Rest&flow.IsOutbound != 0
	if c.joining && c.needsOwnFlow(p, k) {
		return false
	}
	var f flood.Flow
	f.Set(k.ShortKey, k.addresses)
	aggregation := c.guard.Admit(&f, p.Time)
	if aggregation == flow.Exact {
		return false
	}
	id := c.openAggregate(&f, aggregation, k, p.Time)
	c.add(id, p)
	c.sweep.expect(id, c.earliestEnd(&c.entries[id]))
	if isOutbound { // it may yet turn out to be a copy, so the guard hears of it when its record is made
		c.egress.OutboundOnly += uint64(p.Count)
		c.leave(id, egress, p.Count)
	} else {
		c.guard.CountAggregated(uint64(p.Count))
	}
	if c.joining {
		c.trace(id, p, k, egress)
	}
	return true
}

// needsOwnFlow reports whether only a flow of its own can tell a packet from its copies.
func (c *Cache) needsOwnFlow(p *flow.Brief, k *wholeKey) bool {
	if k.Rest&flow.IsOutbound != 0 {
		return isToGroup(p, k)
	}
	return c.entries[c.listed(k)].isOutbound()
}

// openAggregate returns the entry for f, which is what the guard has left of a packet's key.
func (c *Cache) openAggregate(f *flood.Flow, aggregation flow.Aggregation, of *wholeKey, now int64) uint32 {
	k := c.aggregateKey(f, aggregation, of, of.Rest&flow.OwnContext == 0)
	hash := c.hash.key(k.ShortKey)
	id := c.find(k, hash)
	if id == none && c.aggregates >= min(maxAggregates, c.maxFlows/2) {
		k = c.aggregateKey(&flood.Flow{IsIPv6: f.IsIPv6}, flow.KeepNoAddress, of, false)
		hash = c.hash.key(k.ShortKey)
		id = c.find(k, hash)
	}
	if id != none && (c.isFresh(&c.entries[id], now) || !c.expire(id, now)) {
		return id
	}
	contextBits := c.contextBits // an aggregate is nobody's other direction
	id = c.insert(k, hash)
	c.contextBits = contextBits
	c.entries[id].state &^= inspected
	c.aggregates++
	return id
}

// coarseKey is room for an aggregate's key.
type coarseKey struct {
	key       wholeKey
	addresses flow.Addresses
	context   flow.Context
}

// aggregateKey returns a key that is valid until the next call. Besides f, it has the protocol, direction and
// interface of a packet. With withContext it has the packet's tags, labels and tunnel too, which must have a number.
func (c *Cache) aggregateKey(f *flood.Flow, aggregation flow.Aggregation, of *wholeKey, withContext bool) *wholeKey {
	room := &c.coarse
	k := &room.key
	ports := uint32(f.Ports[flow.Source])<<16 | uint32(f.Ports[flow.Destination])
	k.Rest = flow.Transport(ports, of.Protocol()) | of.Rest&(flow.IsIPv6|flow.IsOutbound) | aggregation.KeyBits()
	k.Addresses = f.PackIPv4()
	if f.IsIPv6 {
		a := &room.addresses
		f.PackIPv6(a)
		k.addresses, k.Addresses = a, flow.Fold(a[0]^a[2]^c.hash.a, a[1]^a[3]^c.hash.b)
	}
	if withContext {
		k.Rest |= uint64(of.Number())
		return k
	}
	if of.Rest&flow.OwnContext == 0 {
		room.context = c.contexts[of.Number()%flow.MaxContexts].Bare()
	} else {
		room.context = of.context.Bare()
	}
	k.context = &room.context
	k.Rest |= flow.OwnContext | uint64(room.context.Ingress()%flow.MaxContexts)
	return k
}
