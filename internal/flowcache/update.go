package flowcache

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

// Update counts a batch of packets, and then evicts what the cache has no room for.
func (c *Cache) Update(in *flow.Descriptors) {
	if c.flows+stride >= c.indexed && c.indexed < len(c.entries) {
		c.grow()
	}
	c.guard.AddPackets(in.Len)
	// A new flow looks for its other direction, unless it is aggregated.
	c.quick.stopAtNew = c.joining || (c.biflow || c.inspector != nil) && !c.guard.HasRules()
	if c.lookup.misses > in.Len/2 { // with all guesses made first, new flows are counted in runs
		c.countAll(in, stride)
	} else {
		c.countAll(in, c.tuner.begin(in.Len, c.flows))
		c.tuner.end()
	}
	c.evict()
}

// countAll takes a batch through the stages of lookup.go, and counts the packets that they cannot.
func (c *Cache) countAll(in *flow.Descriptors, lead int) {
	n, l := in.Len, &c.lookup
	l.lead, l.misses = min(lead, n), 0
	for step := c.advance(in, 0); step < n+2*l.lead; step = c.advance(in, step+1) {
		if i := step - l.lead; c.quick.stopAtNew && uint(i) < uint(n) {
			c.prepare(&in.Packets[i], l.at[i])
		}
		switch i := step - 2*l.lead; {
		case i < 0:
		case l.at[i] != none:
			c.countSlowly(in, i)
		case step+1 < n+l.lead: // there are guesses to make before the next packet
			c.countMisses(in, i, i+1)
		default:
			step += c.countMisses(in, i, n) - 1
		}
	}
}

// countMisses counts the packets from one index on, for as long as no entry was guessed for them, and
// up to another index at most. It returns their number. It has short cuts for inbound packets of new flows.
func (c *Cache) countMisses(in *flow.Descriptors, from, to int) int {
	i, l := from, &c.lookup
	for ; i < to && l.at[i] == none; i++ {
		var k wholeKey
		k.ofPacket(in, i)
		switch p, hash := &in.Packets[i], l.hashes[i]; {
		case p.Rare != 0 || c.joining || c.slowOnly || !c.index.lacks(hash):
			c.countSlowly(in, i)
		case c.guard.IsWatching() && c.aggregate(p, &k, hash, 0):
			i += c.aggregateStreak(in, i+1, to)
		case c.biflow || c.inspector != nil || p.TCPFlags&(flow.FIN|flow.RST) != 0:
			c.countIn(c.begin(p, &k, hash), p, i)
		default:
			id := c.insert(&k, hash)
			c.entries[id].begin(p)
			c.sweep.expect(id, p.Time+min(c.idle, max(c.active, quietTime)))
		}
	}
	l.misses += i - from
	return i - from
}

// prepare prefetches what the slow path will need for a packet, besides its
// likeliest entry id. Packets without one are those of new flows, and outbound ones.
func (c *Cache) prepare(p *flow.Descriptor, id uint32) {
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

// countSlowly counts any packet.
func (c *Cache) countSlowly(in *flow.Descriptors, i int) {
	var k wholeKey
	k.ofPacket(in, i)
	switch p, hash := &in.Packets[i], c.lookup.hashes[i]; {
	case p.Count == 0:
		c.inspect(c.find(&k, hash), i, p)
	case k.Rest&flow.IsOutbound != 0:
		c.countOutbound(in, i, &k, hash)
	default:
		c.count(p, i, &k, hash)
	}
}

// count handles any inbound packet.
func (c *Cache) count(p *flow.Descriptor, i int, k *wholeKey, hash uint32) {
	if id := c.open(p, k, hash, 0); id != none {
		c.countIn(id, p, i)
	}
}

// countIn counts the ith packet of a batch, an inbound one, in flow id.
func (c *Cache) countIn(id uint32, p *flow.Descriptor, i int) {
	if c.inspector != nil {
		c.inspect(id, i, p)
	}
	c.credit(id, p)
	if c.joining && c.entries[id].state&unlisted != 0 {
		c.list(id, p.Time)
	}
}

// open returns the entry for p. It applies the timeouts as of the packet's time, so where a record ends doesn't
// depend on how far the sweep has come. If it returns none, it has counted p in an aggregate, on that egress interface.
func (c *Cache) open(p *flow.Descriptor, k *wholeKey, hash, egress uint32) uint32 {
	id := c.find(k, hash)
	if id != none && !c.expireBefore(id, p) {
		return id
	}
	if c.guard.IsWatching() && c.aggregate(p, k, hash, egress) {
		return none
	}
	return c.begin(p, k, hash)
}

// begin makes an empty entry for the flow of p.
func (c *Cache) begin(p *flow.Descriptor, k *wholeKey, hash uint32) uint32 {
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

// credit adds p to an exact flow, and acts on its TCP flags.
func (c *Cache) credit(id uint32, p *flow.Descriptor) {
	c.add(id, p)
	e := &c.entries[id]
	if p.TCPFlags&(flow.FIN|flow.RST) != 0 {
		c.finish(id, p)
	}
	if e.state&paired != 0 {
		c.align(id)
	}
	c.sweep.expect(id, c.earliestEnd(e))
}
