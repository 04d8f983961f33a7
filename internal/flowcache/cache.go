// Package flowcache counts packets into flows and expires them.
//
// A Cache is one shard, owned by one goroutine: it has no locks, and after New
// it allocates nothing. Entries lie in one array that is used from the front,
// and a separate index finds them by hash.
package flowcache

import (
	"slices"
	"time"

	"flowprobe/internal/flow"
)

// MaxFlows is the largest Config.MaxFlows.
const MaxFlows = 1 << 28

const (
	// stride is how many packets go through each stage before the next stage
	// starts, so that their cache misses overlap.
	stride = 128
	// Prefetches go out in bursts, lead packets ahead, with work in between:
	// a processor drops those that it has no room for.
	burst, lead = 8, 24
	// nearFlows fit into a processor's own cache, where a prefetch only costs.
	nearFlows = 4096
	// none is no entry. Entry 0 is never used, and equals no key.
	none = 0
)

// Config sizes a cache and sets its timeouts, which must be positive.
type Config struct {
	MaxFlows      int
	ActiveTimeout time.Duration
	IdleTimeout   time.Duration
	// Biflow reports both directions in one record. They are still two flows.
	Biflow bool
}

// entry is a flow in the cache: a line of key and a line of counters.
type entry struct {
	flow.Key
	flow.Counters
	hash      uint32
	link      uint32 // the other direction of a biflow; if free, the next free entry
	exits     uint32 // the first
	labelBits flow.LabelBits
	state     state
	used      bool // got a packet since the eviction hand passed
}

// state holds whatever keeps a flow's packets off the quick path.
type state uint8

const (
	empty     state = 1 << iota // no packet since it was made or last exported
	finished                    // TCP: FIN or RST was seen
	reset                       // TCP: RST was seen, in either direction
	paired                      // one direction of a biflow
	responder                   // of a biflow, or of a connection whose SYN was missed
	unlisted                    // not in the index by 5-tuple
)

func (e *entry) free() bool { return e.Version == 0 }

// Cache is one shard of the flow cache.
type Cache struct {
	entries []entry
	deep    []flow.DeepLabels // by entry; touched only for long label stacks
	index   index
	hash    hasher
	memory  arena

	biflow               bool
	maxFlows, flows      int
	active, idle, linger int64
	top                  uint32 // entries from here on were never used
	freed                uint32 // head of the list of free entries below top
	sweep                sweep
	draining             bool
	hand                 uint32 // where eviction looks next

	byTuple   index
	joining   bool  // byTuple is kept up
	unusual   state // the states that keep a packet off the quick path
	exits     []exit
	usedExits int
	freedExit uint32 // head of the list of free exits
	egress    EgressCounts

	skew  int64
	out   flow.Batch
	emit  func(*flow.Batch)
	ended [flow.EndReasons]uint64
}

// New returns an empty cache. It calls emit with each batch of expired flows,
// which is valid until emit returns.
func New(cfg Config, emit func(*flow.Batch)) (*Cache, error) {
	c := &Cache{
		hash:     newHasher(),
		biflow:   cfg.Biflow,
		maxFlows: cfg.MaxFlows,
		active:   int64(cfg.ActiveTimeout),
		idle:     int64(cfg.IdleTimeout),
		linger:   int64(min(cfg.IdleTimeout, Linger)),
		top:      1,
		unusual:  ^unlisted,
		out:      flow.NewBatch(),
		emit:     emit,
	}
	// The spare entries let a whole stride in before anything is evicted.
	n := 1 + cfg.MaxFlows + stride
	c.entries = allocate[entry](&c.memory, n)
	c.deep = allocate[flow.DeepLabels](&c.memory, n)
	c.index = allocate[bucket](&c.memory, bucketsFor(n))
	c.byTuple = allocate[bucket](&c.memory, bucketsFor(n))
	c.exits = allocate[exit](&c.memory, n+spareExits)
	c.sweep.notBefore = make([]int64, n/sectionSize+1)
	if err := c.memory.err; err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close releases the cache's memory. Flows still in it are not exported.
func (c *Cache) Close() { c.memory.free() }

// Len returns the number of flows in the cache.
func (c *Cache) Len() int { return c.flows }

// SetSkew sets what is added to the times of records from here on.
func (c *Cache) SetSkew(skew int64) { c.skew = skew }

// Update counts packets.
func (c *Cache) Update(packets []flow.Packet) {
	for chunk := range slices.Chunk(packets, stride) {
		c.update(chunk)
		c.evict()
	}
}

func (c *Cache) update(packets []flow.Packet) {
	var hashes, at [stride]uint32
	n, far := len(packets), c.top > nearFlows
	for from := 0; from < n; from += burst {
		to := min(from+burst, n)
		c.hash.packets(packets[from:to], hashes[from:to])
		for i := from; i < to; i++ {
			at[i] = c.index.home(hashes[i])
		}
		if far {
			prefetchBuckets(&c.index[0], at[from:to])
		}
	}
	for i := range packets {
		at[i] = c.index[at[i]].guess(hashes[i])
	}
	prefetchEntries(&c.entries[0], at[:min(n, lead)])
	if c.joining {
		c.prefetchListings(packets, &at)
	}
	for i := range packets {
		if far && i%burst == 0 && i+lead < n {
			prefetchEntries(&c.entries[0], at[i+lead:min(i+lead+burst, n)])
		}
		p, e := &packets[i], &c.entries[at[i]]
		switch a, b := words(&e.Key), words(&p.Key); {
		case differ(a[:4], b[:4])|differ(a[4:], b[4:]) == 0 && c.routine(e, p):
			e.add(p)
			e.End = p.Time
		case p.Outbound:
			c.countOutbound(p)
		default:
			c.count(p, hashes[i])
		}
	}
}

// prefetchListings prepares for the packets that have no entry, which are those
// of new flows and outbound ones.
func (c *Cache) prefetchListings(packets []flow.Packet, entries *[stride]uint32) {
	var homes [burst]uint32
	n := 0
	for i := range packets {
		if entries[i] != none {
			continue
		}
		homes[n] = c.byTuple.home(c.hash.tuple(&packets[i].Tuple))
		n++
		if n == burst {
			prefetchBuckets(&c.byTuple[0], homes[:])
			n = 0
		}
	}
	prefetchBuckets(&c.byTuple[0], homes[:n])
}

// routine reports whether p merely adds to e, as nearly all packets do.
func (c *Cache) routine(e *entry, p *flow.Packet) bool {
	return uint8(e.state&c.unusual)|p.TCPFlags&(flow.FIN|flow.RST) == 0 && p.LabelCount <= flow.TopLabels &&
		uint64(p.Time-e.End) < uint64(c.idle) && p.Time-e.Start < c.active
}

func (e *entry) add(p *flow.Packet) {
	e.Packets += uint64(p.Count)
	e.Octets += uint64(p.Octets)
	e.TCPFlags |= p.TCPFlags
	e.MinTTL = min(e.MinTTL, p.TTL)
	e.MaxTTL = max(e.MaxTTL, p.TTL)
	e.used = true
}

// count handles any inbound packet.
func (c *Cache) count(p *flow.Packet, hash uint32) {
	id := c.open(p, hash)
	c.credit(id, p)
	if c.joining && c.entries[id].state&unlisted != 0 {
		c.list(id, p.Time)
	}
}

// open returns the entry for p. It applies the timeouts as of the packet's
// time, so where a record ends doesn't depend on how far the sweep has come.
func (c *Cache) open(p *flow.Packet, hash uint32) uint32 {
	id := c.find(&p.Key, &p.Deep, hash)
	if id == none || c.expireBefore(id, p) {
		id = c.insert(p, hash)
		if c.biflow {
			c.pair(id, p)
		}
	}
	return id
}

func (c *Cache) credit(id uint32, p *flow.Packet) {
	e := &c.entries[id]
	if e.state&empty != 0 {
		e.begin(p)
	} else {
		e.add(p)
		e.Start, e.End = min(e.Start, p.Time), max(e.End, p.Time)
	}
	if p.TCPFlags&(flow.FIN|flow.RST) != 0 {
		c.finish(id, p)
	}
	c.sweep.expect(id, c.earliestEnd(e))
}

func (e *entry) begin(p *flow.Packet) {
	e.Packets, e.Octets = uint64(p.Count), uint64(p.Octets)
	e.Start, e.End = p.Time, p.Time
	e.MACs, e.TCPFlags, e.TOS, e.MinTTL, e.MaxTTL = p.MACs, p.TCPFlags, p.TOS, p.TTL, p.TTL
	e.labelBits = p.LabelBits
	e.state &^= empty
}

func (c *Cache) find(k *flow.Key, deep *flow.DeepLabels, hash uint32) uint32 {
	for id := range c.index.candidates(hash) {
		if *words(&c.entries[id].Key) == *words(k) && (k.LabelCount <= flow.TopLabels || sameDeepLabels(&c.deep[id], deep, k.LabelCount)) {
			return id
		}
	}
	return none
}

func (c *Cache) insert(p *flow.Packet, hash uint32) uint32 {
	id := c.freed
	if id != none {
		c.freed = c.entries[id].link
	} else {
		id = c.top
		c.top++
	}
	e := &c.entries[id]
	e.Key, e.hash, e.link, e.exits, e.state, e.used = p.Key, hash, none, none, empty|unlisted, false
	if p.LabelCount > flow.TopLabels {
		c.deep[id] = p.Deep
	}
	c.index.insert(hash, id)
	c.flows++
	return id
}

func (c *Cache) remove(id uint32) {
	e := &c.entries[id]
	if !c.draining { // a free entry equals no key, so a stale index does no harm
		c.index.remove(e.hash, id)
		c.unlist(id)
	}
	c.dropExits(e)
	e.Version, e.link = 0, c.freed
	c.freed = id
	c.flows--
}
