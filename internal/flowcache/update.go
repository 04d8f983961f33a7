package flowcache

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

// Update counts a batch of packets, and then evicts what the cache has no room for.
func (c *Cache) Update(in *flow.Briefs) {
	if c.flows+stride >= c.indexed && c.indexed < len(c.entries) {
		c.grow()
	}
	n := uint(in.Len)
	for step := c.advance(in, 0); step < in.Len+2*lead; step = c.advance(in, step+1) {
		if i := uint(step - lead); i < n && c.quick.stopAtNew {
			c.prepare(&in.Packets[i], c.lookup.at[i])
		}
		if i := uint(step - 2*lead); i < n {
			c.countSlowly(in, int(i))
		}
	}
	c.evict()
}

// prepare prefetches what the slow path will need for a packet, besides its
// likeliest entry id. Packets without one are those of new flows, and outbound ones.
func (c *Cache) prepare(p *flow.Brief, id uint32) {
	if id != none {
		return
	}
	if c.joining {
		prefetch.One(&c.byTuple[c.byTuple.home(c.hash.tuple(p.Key))])
	}
	if c.biflow || c.inspector != nil { // the new flow will look for its other direction
		prefetch.One(&c.index[c.index.home(c.hash.key(p.Key.Reverse()))])
	}
}

// countSlowly counts any packet.
func (c *Cache) countSlowly(in *flow.Briefs, i int) {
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
func (c *Cache) count(p *flow.Brief, i int, k *wholeKey, hash uint32) {
	id := c.open(p, k, hash)
	if c.inspector != nil {
		c.inspect(id, i, p)
	}
	c.credit(id, p)
	if c.joining && c.entries[id].state&unlisted != 0 {
		c.list(id, p.Time)
	}
}

// open returns the entry for p. It applies the timeouts as of the packet's
// time, so where a record ends doesn't depend on how far the sweep has come.
func (c *Cache) open(p *flow.Brief, k *wholeKey, hash uint32) uint32 {
	id := c.find(k, hash)
	if id == none || c.expireBefore(id, p) {
		id = c.insert(k, hash)
		if c.biflow {
			c.pair(id, p)
		}
	}
	return id
}

func (c *Cache) credit(id uint32, p *flow.Brief) {
	e := &c.entries[id]
	if e.state&empty != 0 {
		e.begin(p)
	} else {
		e.add(p)
		e.start, e.end = min(e.start, p.Time), max(e.end, p.Time)
	}
	if p.TCPFlags&(flow.FIN|flow.RST) != 0 {
		c.finish(id, p)
	}
	if e.state&paired != 0 {
		c.align(id)
	}
	c.sweep.expect(id, c.earliestEnd(e))
}
