package flowcache

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

const (
	// stride is how many packets go through each stage before the next stage
	// starts, so that their cache misses overlap.
	stride = flow.MaxBriefs
	// nearFlows fit into a processor's nearest cache, where a prefetch only costs.
	nearFlows = 512
	// beyond are the flags of a key that has more than its entry holds.
	beyond = flow.IsIPv6 | flow.OwnContext
)

// lookup is what the stages have found out about each packet.
type lookup struct {
	hashes [stride]uint32
	at     [stride]uint32 // its bucket, and then its likeliest entry
	some   [stride]uint32
}

// Update counts packets. Each stage prefetches for the next in one burst: a
// prefetch that misses the TLB holds up what follows it, other than further ones.
func (c *Cache) Update(in *flow.Briefs) {
	if c.flows+stride >= c.indexed && c.indexed < len(c.entries) {
		c.grow()
	}
	packets, l, far := in.Packets[:in.Len], &c.lookup, c.top > nearFlows
	kinds := l.locate(packets, c.hash, c.index)
	if far {
		prefetch.Elements(c.index, l.at[:len(packets)])
	}
	l.guess(len(packets), c.index)
	if far {
		prefetch.Elements(c.entries, l.at[:len(packets)])
		if kinds&flow.IsIPv6 != 0 {
			prefetch.Elements(c.addresses, l.only(packets, flow.IsIPv6))
		}
		if kinds&flow.OwnContext != 0 {
			prefetch.Elements(c.extras, l.only(packets, flow.OwnContext))
		}
	}
	if c.joining {
		c.prefetchListings(packets, &l.at)
	}
	if c.inspector != nil {
		c.prepareInspection(packets)
	}
	for i := c.countRoutine(in, 0); i < len(packets); i = c.countRoutine(in, i+1) {
		var k wholeKey
		k.ofPacket(in, i)
		switch p := &packets[i]; {
		case p.Count == 0:
			c.inspect(c.find(&k, l.hashes[i]), i, p)
		case k.Rest&flow.IsOutbound != 0:
			c.countOutbound(in, i, &k, l.hashes[i])
		default:
			c.count(p, i, &k, l.hashes[i])
		}
	}
	c.evict()
}

// locate finds each packet's bucket, and returns the flags of any key.
func (l *lookup) locate(packets []flow.Brief, hash hasher, x index) (kinds uint64) {
	hashes, at := l.hashes[:len(packets)], l.at[:len(packets)]
	for i := range packets {
		key := packets[i].Key
		h := hash.key(key)
		hashes[i], at[i], kinds = h, x.home(h), kinds|key.Rest
	}
	return kinds
}

func (l *lookup) guess(n int, x index) {
	hashes := l.hashes[:n]
	for i, at := range l.at[:n] {
		id := x[at].guess(hashes[i])
		if id == none && x[at].tags >= oneSpill { // the next bucket is in the same cache line
			id = x[at^1].guess(hashes[i])
		}
		l.at[i] = id
	}
}

// only returns the likeliest entries of the packets whose keys have a flag.
func (l *lookup) only(packets []flow.Brief, flag uint64) []uint32 {
	n := uint(0)
	for i := range packets {
		l.some[n%stride] = l.at[i]
		n += uint(min(packets[i].Key.Rest&flag, 1))
	}
	return l.some[:n]
}

// prefetchListings prepares for the packets that have no entry, which are those
// of new flows and outbound ones.
func (c *Cache) prefetchListings(packets []flow.Brief, entries *[stride]uint32) {
	homes, n := &c.lookup.some, 0
	for i := range packets {
		if entries[i] == none {
			homes[n] = c.byTuple.home(c.hash.tuple(packets[i].Key))
			n++
		}
	}
	prefetch.Elements(c.byTuple, homes[:n])
}

// countRoutine counts packets for as long as they merely add to their likeliest
// entries, as nearly all do. It returns where it stopped. It calls nothing, so
// its values stay in registers.
func (c *Cache) countRoutine(in *flow.Briefs, i int) int {
	entries, unusual, idle, active := c.entries, c.unusual, uint64(c.idle), c.active-c.slack
	for to := in.Len; i < to; i++ {
		i := uint(i) % stride // which spares the bounds checks
		p, id := &in.Packets[i], c.lookup.at[i]
		e := &entries[id]
		if (e.key.Addresses^p.Key.Addresses)|(e.key.Rest^p.Key.Rest)|uint64(e.state&unusual)|uint64(p.TCPFlags&(flow.FIN|flow.RST)|p.Rare) != 0 ||
			uint64(p.Time-e.end) >= idle || p.Time-e.start >= active {
			break
		}
		if rest := p.Key.Rest; rest&beyond != 0 &&
			(rest&flow.IsIPv6 != 0 && !c.addresses[id].Equal(&in.Addresses[i]) || rest&flow.OwnContext != 0 && c.extras[id].context != in.Extras[i].Context) {
			break
		}
		e.add(p)
		e.end = p.Time
	}
	return i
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
