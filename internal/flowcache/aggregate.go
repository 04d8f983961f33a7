package flowcache

// This file counts the packets that the flood guard denies a flow of their own.
// An aggregate is an entry like any other, under a key that no packet has. It is never
// paired, inspected or listed by its 5-tuple, and no FIN or RST ends it.

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
)

// maxAggregates is how many aggregates a shard holds before new ones keep only their protocol and interface. From
// half as many on, new ones lose their tags, labels and tunnel. A small cache uses half of its MaxFlows instead.
const maxAggregates = 1 << 16

// Guard returns the guard that decides which new flows are aggregated. It belongs to the cache's goroutine.
func (c *Cache) Guard() *flood.Guard { return c.guard }

// aggregate counts p, which has no flow, under a coarser key if the guard says so. It reports whether it did.
// Egress is the interface that an outbound packet left by.
func (c *Cache) aggregate(p *flow.Descriptor, k *wholeKey, hash, egress uint32) bool {
	isOutbound := k.Rest&flow.IsOutbound != 0
	if c.joining && c.needsOwnFlow(p, k) {
		return false
	}
	rule := c.guard.Admit(k.ShortKey, k.addresses, hash, p.Time)
	if rule == nil {
		return false
	}
	id := c.addToAggregate(p, rule, k)
	if isOutbound { // it may yet turn out to be a copy, so takeCounters tells the guard
		c.egress.OutboundOnly += uint64(p.Count)
		c.countEgress(id, egress, p.Count)
	} else {
		c.guard.CountAggregated(uint64(p.Count))
	}
	if c.joining {
		c.addTrace(id, p, k, egress)
	}
	return true
}

// aggregateStreak is a short cut for aggregate, for use while the cache is not joining. It counts the leading
// packets of in.Packets[from:to] that belong to the guard's streak, have the IP version of the packet before them,
// and merely add to an aggregate. It returns their number.
func (c *Cache) aggregateStreak(in *flow.Descriptors, from, to int) int {
	version := in.Packets[from-1].Key.Rest & flow.IsIPv6
	streak := c.guard.Streak(version != 0)
	l := &c.lookup
	if streak.Rule == nil {
		return 0
	}
	id := c.latestAggregate
	latest := streak.From
	var packets uint64
	i := from
	for ; i < to; i++ {
		p, ipv6 := &in.Packets[i%maxBatch], &in.Addresses[i%maxBatch] // the modulo spares bounds checks
		hash := l.hashes[i%maxBatch]
		isCovered := l.at[i%maxBatch] == none && p.Key.Rest&longKeyFlags|uint64(p.Rare) == version &&
			p.Time >= latest && p.Time < streak.Until && streak.Covers(p.Key, ipv6, hash)
		if !isCovered {
			break
		}
		if !c.index.surelyLacks(hash) && c.find(&wholeKey{ShortKey: p.Key, addresses: ipv6}, hash) != none {
			break // the packet has a flow of its own
		}
		key := streak.Rule.Coarsen(p.Key)
		if version != 0 {
			key.Addresses = c.coarsenIPv6(streak.Rule, ipv6)
		}
		if c.entries[id].key != key {
			id = c.guess(key)
		}
		e := &c.entries[id]
		if e.key != key || e.state&empty != 0 || !c.isWithinTimeouts(e, p.Time) {
			break
		}
		if version != 0 && !c.addresses[id].Equal(&c.coarse.addresses) {
			break
		}
		e.add(p)
		e.end = p.Time
		latest = p.Time
		packets += uint64(p.Count)
	}
	c.guard.AddStreak(i-from, packets, latest)
	return i - from
}

// guess returns the likeliest entry for a key, or none.
func (c *Cache) guess(key flow.ShortKey) uint32 {
	hash := c.hash.key(key)
	return c.index.guess(c.index.home(hash), hash)
}

// needsOwnFlow reports whether a packet must not be aggregated, because only a flow of its own can tell it from its
// copies. That holds for an outbound packet to a group, and for an inbound packet whose copies are in an outbound
// flow.
func (c *Cache) needsOwnFlow(p *flow.Descriptor, k *wholeKey) bool {
	if k.Rest&flow.IsOutbound != 0 {
		return isToGroup(p, k)
	}
	return c.entries[c.findListed(k)].isOutbound()
}

// addToAggregate counts a packet under what a rule keeps of its key, and returns the entry.
func (c *Cache) addToAggregate(p *flow.Descriptor, rule *flood.Rule, k *wholeKey) uint32 {
	key := c.coarsen(rule, k)
	id := c.latestAggregate
	if c.entries[id].key != key {
		id = c.guess(key)
	}
	e := &c.entries[id]
	isRoutine := e.key == key && key.Rest&flow.OwnEncapsulation == 0 &&
		e.state&empty == 0 && c.isWithinTimeouts(e, p.Time) &&
		(key.Rest&flow.IsIPv6 == 0 || c.addresses[id].Equal(&c.coarse.addresses))
	if isRoutine {
		e.add(p)
		e.end = p.Time
	} else {
		id = c.openAggregate(rule, k, p.Time)
		c.add(id, p)
		c.sweep.schedule(id, c.earliestEnd(&c.entries[id]))
	}
	c.latestAggregate = id
	return id
}

// openAggregate returns the aggregate for what a rule keeps of a packet's key, which it makes if need be. As
// aggregates become many, it keeps less: see maxAggregates.
func (c *Cache) openAggregate(rule *flood.Rule, of *wholeKey, now int64) uint32 {
	k := c.aggregateKey(rule, of, true)
	id := c.find(&k, c.hash.key(k.ShortKey))
	room := min(maxAggregates, c.maxFlows/2)
	if id == none && c.aggregates >= room/2 {
		k = c.aggregateKey(rule, of, false)
		id = c.find(&k, c.hash.key(k.ShortKey))
	}
	if id == none && c.aggregates >= room {
		k = c.aggregateKey(&flood.CatchAll, of, false)
		id = c.find(&k, c.hash.key(k.ShortKey))
	}
	if id != none && (c.isWithinTimeouts(&c.entries[id], now) || !c.expire(id, now)) {
		return id
	}
	keyBits := c.keyBits // restored below, since an aggregate is no flow's other direction
	id = c.insert(&k, c.hash.key(k.ShortKey))
	c.keyBits = keyBits
	c.entries[id].state &^= inspected
	c.aggregates++
	return id
}

// coarseKey is room for the parts of an aggregate's key that lie outside its short key.
type coarseKey struct {
	addresses     flow.Addresses
	encapsulation flow.Encapsulation
}

// coarsen returns what a rule keeps of a key, with the number of its encapsulation. It stores IPv6 addresses in
// c.coarse.
func (c *Cache) coarsen(rule *flood.Rule, of *wholeKey) flow.ShortKey {
	key := rule.Coarsen(of.ShortKey)
	if key.Rest&flow.IsIPv6 != 0 {
		key.Addresses = c.coarsenIPv6(rule, of.addresses)
	}
	return key
}

// coarsenIPv6 stores what a rule keeps of the addresses in c.coarse, and returns their hash for ShortKey.Addresses.
func (c *Cache) coarsenIPv6(rule *flood.Rule, addresses *flow.Addresses) uint64 {
	a := &c.coarse.addresses
	rule.CoarsenIPv6(a, addresses)
	return flow.Fold(a[0]^a[2]^c.hash.a, a[1]^a[3]^c.hash.b)
}

// aggregateKey returns the key of the aggregate for a packet's key. It always has the packet's protocol,
// direction and interface, and with keepsEncapsulation its tags, labels and tunnel too. It points into c.coarse,
// so it is valid until the next call.
func (c *Cache) aggregateKey(rule *flood.Rule, of *wholeKey, keepsEncapsulation bool) wholeKey {
	source := *of
	encapsulation := of.encapsulation
	if keepsEncapsulation { // the upper bits of an encapsulation's hash make room for the flow.Aggregation
		source.Rest &^= flow.IsAggregated - flow.MaxEncapsulations
	} else {
		encapsulation = &c.coarse.encapsulation
		if of.Rest&flow.OwnEncapsulation == 0 {
			*encapsulation = c.encapsulations[of.EncapsulationNumber()%flow.MaxEncapsulations].Bare()
		} else {
			*encapsulation = of.encapsulation.Bare()
		}
		hash := uint64(encapsulation.Ingress() % flow.MaxEncapsulations)
		source.Rest = of.Rest&(flow.TupleMask|flow.IsOutbound) | flow.OwnEncapsulation | hash
	}
	return wholeKey{
		ShortKey:      c.coarsen(rule, &source),
		addresses:     &c.coarse.addresses,
		encapsulation: encapsulation,
		deep:          of.deep,
	}
}
