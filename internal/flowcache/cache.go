// Package flowcache counts packets into flows and expires them.
//
// A Cache is one shard, owned by one goroutine: it has no locks, and after New
// it allocates nothing. Entries lie in one array that is used from the front,
// and a separate index finds them by hash.
package flowcache

import (
	"fmt"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
	"flowprobe/internal/host/arena"
)

// MaxFlows is the largest Config.MaxFlows.
const MaxFlows = 1 << 28

// none is no entry. Entry 0 is never used, and equals no key.
const none = 0

// Config sizes a cache and sets its timeouts, which must be positive.
type Config struct {
	MaxFlows      int
	ActiveTimeout time.Duration
	IdleTimeout   time.Duration
	// Biflow reports both directions in one record. They are still two flows.
	Biflow bool
	// MaxNewFlows is how many may begin in a second before the rest is aggregated. 0 is no limit.
	MaxNewFlows int
}

// Cache is one shard of the flow cache.
type Cache struct {
	entries []entry
	// By entry, and touched only for the flows that need them:
	addresses []flow.Addresses
	extras    []extra
	deep      []flow.DeepLabels

	contexts *flow.Encapsulations
	index    index
	indexed  int // the flows that the indexes have room for
	hash     hasher
	lookup   lookup
	tuner    tuner
	quick    quickLimits
	portable bool // for tests: use no assembly
	slowOnly bool // for tests: take no short cut for new flows
	memory   arena.Arena

	biflow               bool
	maxFlows, flows      int
	active, idle, linger int64
	slack                int64  // how much later than its other direction a flow may begin, and not follow it
	top                  uint32 // entries from here on were never used
	freed                uint32 // head of the list of free entries below top
	sweep                sweep
	draining             bool
	hand                 uint32 // where eviction looks next

	byTuple   index
	joining   bool // byTuple is kept up
	exits     []exit
	usedExits int
	freedExit uint32 // head of the list of free exits
	egress    EgressCounts

	guard           *flood.Guard
	aggregates      int    // entries
	latestAggregate uint32 // a hint: the entry may be another by now
	coarse          coarseKey
	traces          []traceSet

	inspector Inspector // or nil
	// contextBits are those that any key has had set, and clear. They tell whether all had one context.
	contextBits [2]uint64
	heirs       uint64
	fresh       state // of a new entry

	skew  int64
	out   flow.Batch
	emit  func(*flow.Batch)
	ended [flow.EndReasons]uint64
}

// New returns an empty cache for packets whose keys name these contexts. It
// calls emit with each batch of expired flows, which is valid until emit returns.
// Emit may swap it for another of flow.NewBatch.
func New(cfg Config, contexts *flow.Encapsulations, emit func(*flow.Batch)) (*Cache, error) {
	c := &Cache{
		contexts: contexts,
		hash:     newHasher(),
		guard:    flood.NewGuard(cfg.MaxNewFlows),
		biflow:   cfg.Biflow,
		maxFlows: cfg.MaxFlows,
		active:   int64(cfg.ActiveTimeout),
		idle:     int64(cfg.IdleTimeout),
		linger:   int64(min(cfg.IdleTimeout, Linger)),
		top:      1,
		fresh:    empty | unlisted,
		out:      flow.NewBatch(false),
		emit:     emit,
	}
	if cfg.Biflow {
		c.slack = c.active / 32
	}
	c.quick = quickLimits{
		states:   empty | finished | follows | inspected,
		tcpFlags: flow.FIN | flow.RST,
		idle:     c.idle,
		active:   c.active - c.slack,
	}
	// The spare entries let a whole stride in before anything is evicted.
	n := 1 + cfg.MaxFlows + stride
	c.entries = arena.Make[entry](&c.memory, n)
	c.addresses = arena.Make[flow.Addresses](&c.memory, n)
	c.extras = arena.Make[extra](&c.memory, n)
	c.deep = arena.Make[flow.DeepLabels](&c.memory, n)
	c.index = arena.Make[bucket](&c.memory, bucketsFor(n, indexLoad))[:0]
	c.byTuple = arena.Make[bucket](&c.memory, bucketsFor(n, byTupleLoad))[:0]
	c.exits = arena.Make[exit](&c.memory, n+spareExits)
	c.traces = arena.Make[traceSet](&c.memory, traceSets)
	c.sweep.notBefore = make([]int64, n/sectionSize+1)
	if err := c.memory.Err; err != nil {
		c.Close()
		return nil, fmt.Errorf("create the flow cache: %w (lower --max-flows)", err)
	}
	c.grow()
	return c, nil
}

// Close releases the cache's memory. Flows still in it are not exported.
func (c *Cache) Close() { c.memory.Free() }

// Len returns the number of flows in the cache.
func (c *Cache) Len() int { return c.flows }

// Room returns how many more flows fit before any is evicted.
func (c *Cache) Room() int { return c.maxFlows - c.flows }

// SetSkew sets what is added to the times of records from here on.
func (c *Cache) SetSkew(skew int64) { c.skew = skew }

// grow gives the indexes their next size. A small one stays in the processor's
// caches. The last step is early, so that rebuilding is never a long pause.
func (c *Cache) grow() {
	const small, medium = 1 << 13, 1 << 17
	next := MaxFlows * 2
	if c.indexed < medium {
		next = max(small, c.indexed*(medium/small))
	}
	c.indexed = min(next, len(c.entries))
	clear(c.index)
	if c.joining {
		clear(c.byTuple)
	}
	c.index, c.byTuple = c.index[:bucketsFor(c.indexed, indexLoad)], c.byTuple[:bucketsFor(c.indexed, byTupleLoad)]
	var batch gathered
	for id := uint32(1); id < c.top; id++ {
		if !c.entries[id].free() && batch.add(id) {
			c.reindex(&batch)
		}
	}
	c.reindex(&batch)
}

func (c *Cache) reindex(batch *gathered) {
	for id := range c.eachGathered(batch) {
		e := &c.entries[id]
		c.index.insert(c.hash.key(e.key), id)
		if e.state&unlisted == 0 {
			c.byTuple.insert(c.hash.tuple(e.key), id)
		}
	}
}

func (c *Cache) find(k *wholeKey, hash uint32) uint32 {
	for id := range c.index.candidates(hash) {
		if c.hasKey(id, k) {
			return id
		}
	}
	return none
}

func (c *Cache) insert(k *wholeKey, hash uint32) uint32 {
	id := c.freed
	if id != none {
		c.freed = uint32(c.entries[id].octets)
	} else {
		id = c.top
		c.top++
	}
	e := &c.entries[id]
	e.key, e.state = k.ShortKey, c.fresh
	if k.Rest&flow.IsIPv6 != 0 {
		c.addresses[id] = *k.addresses
	}
	if k.Rest&flow.OwnEncapsulation != 0 {
		c.extras[id].context = *k.context
		if k.context.LabelCount() > flow.TopLabels {
			c.deep[id] = *k.deep
		}
	}
	c.index.insert(hash, id)
	c.flows++
	c.contextBits[0] |= k.Rest
	c.contextBits[1] |= ^k.Rest
	return id
}

// remove takes out a flow that has been exported or, if it is a copy, taken over.
func (c *Cache) remove(id uint32, isCopy bool) {
	e := &c.entries[id]
	if c.inspector != nil {
		c.inspector.Forget(id, isCopy)
	}
	if !c.draining { // a free entry equals no key, so a stale index does no harm
		c.index.remove(c.hash.key(e.key), id)
		c.unlist(id)
	}
	if e.state&hasExits != 0 {
		c.dropExits(id)
	}
	if e.isAggregate() {
		c.aggregates--
	}
	e.key.Rest, e.octets = 0, uint64(c.freed)
	c.freed = id
	c.flows--
}
