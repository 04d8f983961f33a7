package flowcache

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

// Update counts a batch of packets, and then evicts the flows that the cache has no room for. It may call emit.
func (c *Cache) Update(in *flow.Descriptors) {
	if c.flows+maxBatch >= c.indexCapacity && c.indexCapacity < len(c.entries) {
		c.grow()
	}
	c.guard.AddPackets(in.Len)
	// Stop at new flows if they will search byTuple, or for their other direction. An aggregated flow has none.
	c.quick.stopAtNew = c.joining || (c.biflow || c.inspector != nil) && !c.guard.HasRules()
	if c.lookup.misses > in.Len/2 { // with all guesses made first, new flows are counted in runs
		c.countAll(in, maxBatch)
	} else {
		c.countAll(in, c.tuner.begin(in.Len, c.flows))
		c.tuner.end()
	}
	c.evict()
}

// countAll takes a batch through the stages of lookup.go, and counts the packets that the quick path leaves.
func (c *Cache) countAll(in *flow.Descriptors, lead int) {
	n, l := in.Len, &c.lookup
	l.lead = min(lead, n)
	l.misses = 0
	for step := c.advance(in, 0); step < n+2*l.lead; step = c.advance(in, step+1) {
		if i := step - l.lead; c.quick.stopAtNew && uint(i) < uint(n) {
			c.prefetchForNewFlow(&in.Packets[i], l.at[i])
		}
		switch i := step - 2*l.lead; {
		case i < 0: // no packet has reached the last stage yet
		case l.at[i] != none:
			c.countSlowly(in, i)
		case step+1 < n+l.lead: // there are guesses to make before the next packet
			c.countMisses(in, i, i+1)
		default:
			step += c.countMisses(in, i, n) - 1
		}
	}
}

// countMisses counts the leading packets of in.Packets[from:to] for which no entry was guessed, and returns their
// number. It has short cuts for inbound packets of new flows.
func (c *Cache) countMisses(in *flow.Descriptors, from, to int) int {
	i, l := from, &c.lookup
	for ; i < to && l.at[i] == none; i++ {
		var k wholeKey
		k.setFromPacket(in, i)
		switch p, hash := &in.Packets[i], l.hashes[i]; {
		case p.Rare != 0 || c.joining || c.slowOnly || !c.index.surelyLacks(hash):
			c.countSlowly(in, i)
		case c.guard.IsWatching() && c.aggregate(p, &k, hash, 0):
			i += c.aggregateStreak(in, i+1, to)
		case c.biflow || c.inspector != nil || p.TCPFlags&(flow.FIN|flow.RST) != 0:
			c.countInFlow(c.beginFlow(p, &k, hash), p, i)
		default: // beginFlow and countInFlow, for the simplest case
			id := c.insert(&k, hash)
			c.entries[id].begin(p)
			c.sweep.schedule(id, p.Time+min(c.idle, max(c.active, quietTime)))
		}
	}
	l.misses += i - from
	return i - from
}

// prefetchForNewFlow prefetches what the slow path will need for a packet whose guessed entry, id, is none. Such a
// packet begins a flow, or is an outbound copy.
func (c *Cache) prefetchForNewFlow(p *flow.Descriptor, id uint32) {
	if id != none {
		return
	}
	if c.joining {
		prefetch.One(&c.byTuple[c.byTuple.home(c.hash.tuple(p.Key))])
	}
	if c.joining && c.aggregates > 0 {
		prefetch.Load(c.traceSetOf(c.hash.wide(tupleOf(p.Key)))[:])
	}
	if c.biflow || c.inspector != nil { // the new flow will look for its other direction
		prefetch.One(&c.index[c.index.home(c.hash.key(p.Key.Reverse()))])
	}
}

// countSlowly counts packet i, whatever its kind and the state of its flow.
func (c *Cache) countSlowly(in *flow.Descriptors, i int) {
	var k wholeKey
	k.setFromPacket(in, i)
	switch p, hash := &in.Packets[i], c.lookup.hashes[i]; {
	case p.Count == 0: // only to be inspected
		c.inspect(c.find(&k, hash), i, p)
	case k.Rest&flow.IsOutbound != 0:
		c.countOutbound(in, i, &k, hash)
	default:
		c.countInbound(p, i, &k, hash)
	}
}

// countInbound counts p, an inbound packet at position i of its batch, in its flow or in an aggregate.
func (c *Cache) countInbound(p *flow.Descriptor, i int, k *wholeKey, hash uint32) {
	if id := c.entryFor(p, k, hash, 0); id != none {
		c.countInFlow(id, p, i)
	}
}

// countInFlow counts p, an inbound packet at position i of its batch, in flow id.
func (c *Cache) countInFlow(id uint32, p *flow.Descriptor, i int) {
	if c.inspector != nil {
		c.inspect(id, i, p)
	}
	c.addExact(id, p)
	if c.joining && c.entries[id].state&unlisted != 0 {
		c.listInbound(id, p.Time)
	}
}

// entryFor returns the flow for p, which it begins if need be. It applies the timeouts as of the packet's time, so
// where a record ends doesn't depend on how far the sweep has come. If it returns none, it has counted p in an
// aggregate instead. Egress is the interface that an outbound packet left by.
func (c *Cache) entryFor(p *flow.Descriptor, k *wholeKey, hash, egress uint32) uint32 {
	id := c.find(k, hash)
	if id != none && !c.expireBefore(id, p) {
		return id
	}
	if c.guard.IsWatching() && c.aggregate(p, k, hash, egress) {
		return none
	}
	return c.beginFlow(p, k, hash)
}

// beginFlow makes an empty entry for the flow of p and, for biflows, pairs it with its other direction.
func (c *Cache) beginFlow(p *flow.Descriptor, k *wholeKey, hash uint32) uint32 {
	id := c.insert(k, hash)
	if c.biflow {
		c.pair(id, p)
	}
	return id
}

// add adds p to an entry's counters and times.
func (c *Cache) add(id uint32, p *flow.Descriptor) {
	e := &c.entries[id]
	if e.state&empty != 0 {
		e.begin(p)
	} else {
		e.add(p)
		e.start, e.end = min(e.start, p.Time), max(e.end, p.Time)
	}
}

// addExact adds p to a flow that is no aggregate, acts on its TCP flags, and schedules the flow's expiry.
func (c *Cache) addExact(id uint32, p *flow.Descriptor) {
	c.add(id, p)
	e := &c.entries[id]
	if p.TCPFlags&(flow.FIN|flow.RST) != 0 {
		c.finish(id, p)
	}
	if e.state&paired != 0 {
		c.updateFollows(id)
	}
	c.sweep.schedule(id, c.earliestEnd(e))
}
