package flowcache

import "flowprobe/internal/flow"

const (
	// stride is how many packets go through each stage before the next stage
	// starts, so that their cache misses overlap.
	stride = flow.MaxBriefs
	// Prefetches go out in bursts, lead packets ahead, with work in between:
	// a processor drops those that it has no room for.
	burst, lead = 8, 32
	// nearFlows fit into a processor's own cache, where a prefetch only costs.
	nearFlows = 8192
	// beyond are the flags of a key that has more than its entry holds.
	beyond = flow.IsIPv6 | flow.OwnContext
)

// lookup is what the stages have found out about each packet.
type lookup struct {
	hashes [stride]uint32
	at     [stride]uint32 // its bucket, and then its likeliest entry
	kinds  uint64         // the flags of any key
}

// Update counts packets.
func (c *Cache) Update(in *flow.Briefs) {
	if c.flows+stride >= c.indexed && c.indexed < len(c.entries) {
		c.grow()
	}
	var l lookup
	packets, far := in.Packets[:in.Len], c.top > nearFlows
	for from := 0; from < len(packets); from += burst {
		to := min(from+burst, len(packets))
		c.locate(packets[from:to], from, &l)
		if far {
			prefetchAll(c.index, l.at[from:to])
		}
	}
	index := c.index
	for i := range packets {
		l.at[i] = index[l.at[i]].guess(l.hashes[i])
	}
	if c.joining {
		c.prefetchListings(packets, &l.at)
	}
	if !far {
		c.countRun(in, 0, len(packets), &l)
	} else {
		c.prefetchEntries(packets, 0, lead, &l)
		for from := 0; from < len(packets); from += burst {
			c.prefetchEntries(packets, from+lead, from+lead+burst, &l)
			c.countRun(in, from, min(from+burst, len(packets)), &l)
		}
	}
	c.evict()
}

func (c *Cache) locate(packets []flow.Brief, first int, l *lookup) {
	hash, index, kinds := c.hash, c.index, l.kinds
	hashes, at := l.hashes[first:][:len(packets)], l.at[first:][:len(packets)]
	for i := range packets {
		key := packets[i].Key
		hashes[i] = hash.key(key)
		at[i], kinds = index.home(hashes[i]), kinds|key.Rest
	}
	l.kinds = kinds
}

func (c *Cache) prefetchEntries(packets []flow.Brief, from, to int, l *lookup) {
	if from >= len(packets) {
		return
	}
	to = min(to, len(packets))
	prefetchAll(c.entries, l.at[from:to])
	if l.kinds&beyond == 0 {
		return
	}
	var ipv6, own [lead]uint32 // or none
	for i := range packets[from:to] {
		rest, id := uint32(packets[from+i].Key.Rest), l.at[from+i]
		ipv6[i], own[i] = id*(rest/flow.IsIPv6&1), id*(rest/flow.OwnContext&1)
	}
	if l.kinds&flow.IsIPv6 != 0 {
		prefetchAll(c.addresses, ipv6[:to-from])
	}
	if l.kinds&flow.OwnContext != 0 {
		prefetchAll(c.ownContexts, own[:to-from])
	}
}

// prefetchListings prepares for the packets that have no entry, which are those
// of new flows and outbound ones.
func (c *Cache) prefetchListings(packets []flow.Brief, entries *[stride]uint32) {
	var homes [stride]uint32
	n := 0
	for i := range packets {
		if entries[i] == none {
			homes[n] = c.byTuple.home(c.hash.tuple(packets[i].Key))
			n++
		}
	}
	prefetchAll(c.byTuple, homes[:n])
}

func (c *Cache) countRun(in *flow.Briefs, from, to int, l *lookup) {
	for i := c.countRoutine(in, from, to, l); i < to; i = c.countRoutine(in, i+1, to, l) {
		k := keyOfPacket(in, i)
		if k.Rest&flow.IsOutbound != 0 {
			c.countOutbound(&in.Packets[i], &k, l.hashes[i], in.Extras[i].Egress)
		} else {
			c.count(&in.Packets[i], &k, l.hashes[i])
		}
	}
}

// countRoutine counts packets for as long as they merely add to their likeliest
// entries, as nearly all do. It returns where it stopped. It calls nothing, so
// its values stay in registers.
func (c *Cache) countRoutine(in *flow.Briefs, i, to int, l *lookup) int {
	entries, unusual, idle, active := c.entries, c.unusual, uint64(c.idle), c.active-c.slack
	for ; i < to; i++ {
		i := uint(i) % stride // which spares the bounds checks
		p, id := &in.Packets[i], l.at[i]
		e := &entries[id]
		if (e.key.Addresses^p.Key.Addresses)|(e.key.Rest^p.Key.Rest)|uint64(e.state&unusual)|uint64(p.TCPFlags&(flow.FIN|flow.RST)|p.Rare) != 0 ||
			uint64(p.Time-e.end) >= idle || p.Time-e.start >= active {
			break
		}
		if rest := p.Key.Rest; rest&beyond != 0 &&
			(rest&flow.IsIPv6 != 0 && !c.addresses[id].Equal(&in.Addresses[i]) || rest&flow.OwnContext != 0 && c.ownContexts[id] != in.Extras[i].Context) {
			break
		}
		e.add(p)
		e.end = p.Time
	}
	return i
}

// count handles any inbound packet.
func (c *Cache) count(p *flow.Brief, k *wholeKey, hash uint32) {
	id := c.open(p, k, hash)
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
