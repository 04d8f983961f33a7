// Package flowcache counts packets into flows and expires them.
//
// A Cache is one shard, owned by one goroutine: it has no locks, and it allocates nothing once it is set up.
// Entries lie in one array that is used from the front, and a separate index finds them by hash. A flow's id is the
// position of its entry, and is reused after the flow has left.
//
// Update takes a batch of packets through the quick path (lookup.go), which counts those that merely add to an open
// flow. The slow path (update.go) handles the others. Sweep (sweep.go) applies the timeouts (timeout.go), and
// export.go makes the records.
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

// none is the id of no entry, and of no egress node. Entry 0 is never used, and equals no key.
const none = 0

// Config sizes a cache and sets its timeouts, which must be positive.
type Config struct {
	MaxFlows      int
	ActiveTimeout time.Duration
	IdleTimeout   time.Duration
	// Biflow reports both directions in one record. They are still two flows.
	Biflow bool
	// MaxNewFlows is how many flows may begin in a second before further ones are aggregated. 0 is no limit.
	MaxNewFlows int
}

// Cache is one shard of the flow cache. The goroutine that owns it calls Drain after the last packet, and then
// Close. All times are nanoseconds by the packets' clock.
type Cache struct {
	entries []entry
	// These arrays are indexed by id too, and touched only for the flows that need them.
	addresses []flow.Addresses
	extras    []extra
	deep      []flow.DeepLabels

	encapsulations *flow.Encapsulations // the interner's table, which the cache only reads
	index          index                // finds a flow by its key
	indexCapacity  int                  // how many flows index and byTuple have room for at their present size
	hash           hasher
	lookup         lookup
	tuner          tuner
	quick          quickLimits
	portable       bool // for tests: use no assembly
	slowOnly       bool // for tests: take no short cut for new flows
	memory         arena.Arena

	biflow               bool
	maxFlows, flows      int
	active, idle, linger int64 // the timeouts
	// slack is how much later than its partner a flow may begin and still use the quick path. The quick path's
	// active timeout is shorter by as much.
	slack       int64
	top         uint32 // entries from this id on are unused, and not in the free list
	freeHead    uint32 // head of the list of free entries below top
	sweep       sweep
	draining    bool   // Drain has begun, so the indexes are no longer updated
	evictCursor uint32 // the entry that eviction looked at last

	// These join outbound packets to inbound flows: see egress.go.
	byTuple         index // finds the listed flows by their 5-tuple
	joining         bool  // byTuple is built, and kept up to date
	egressNodes     []egressNode
	usedEgressNodes int
	freeEgressHead  uint32 // head of the list of free egress nodes
	egress          EgressCounts

	// These aggregate floods: see aggregate.go.
	guard           *flood.Guard
	aggregates      int    // how many entries are aggregates
	latestAggregate uint32 // the aggregate of the latest packet; only a hint, since the entry may have been reused
	coarse          coarseKey
	traces          []traceSet

	inspector Inspector // or nil
	// keyBits are the bits of ShortKey.Rest that any flow has had set, and that any has had clear. They tell
	// whether all flows have had the same encapsulation.
	keyBits      struct{ set, clear uint64 }
	splits       uint64 // how many split entries have been made: see split.go
	initialState state  // of a new entry

	skew  int64      // added to the times of records
	out   flow.Batch // the records that are yet to be emitted
	emit  func(*flow.Batch)
	ended [flow.EndReasons]uint64 // how many records were made, by reason
}

// New returns an empty cache for packets whose keys refer to the given table of encapsulations. The cache calls
// emit with each batch of expired flows, which is valid until emit returns. To keep the batch, emit may swap its
// contents with those of another from flow.NewBatch.
func New(cfg Config, encapsulations *flow.Encapsulations, emit func(*flow.Batch)) (*Cache, error) {
	c := &Cache{
		encapsulations: encapsulations,
		hash:           newHasher(),
		guard:          flood.NewGuard(cfg.MaxNewFlows),
		biflow:         cfg.Biflow,
		maxFlows:       cfg.MaxFlows,
		active:         int64(cfg.ActiveTimeout),
		idle:           int64(cfg.IdleTimeout),
		linger:         int64(min(cfg.IdleTimeout, Linger)),
		top:            1,
		initialState:   empty | unlisted,
		out:            flow.NewBatch(false),
		emit:           emit,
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
	// The spare entries let a whole batch of new flows in before anything is evicted.
	n := 1 + cfg.MaxFlows + maxBatch
	c.entries = arena.Make[entry](&c.memory, n)
	c.addresses = arena.Make[flow.Addresses](&c.memory, n)
	c.extras = arena.Make[extra](&c.memory, n)
	c.deep = arena.Make[flow.DeepLabels](&c.memory, n)
	c.index = arena.Make[bucket](&c.memory, bucketsFor(n, indexLoad))[:0]
	c.byTuple = arena.Make[bucket](&c.memory, bucketsFor(n, byTupleLoad))[:0]
	c.egressNodes = arena.Make[egressNode](&c.memory, n+spareEgressNodes)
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

// SetSkew sets the offset that is added to the times of later records, to turn the packets' clock into the time of
// day. It has no effect on timeouts.
func (c *Cache) SetSkew(skew int64) { c.skew = skew }

// grow gives the indexes their next size, and rebuilds them. A small index stays in the CPU's caches. The step to
// the full size comes early, so that rebuilding is never a long pause.
func (c *Cache) grow() {
	const small, medium = 1 << 13, 1 << 17
	next := MaxFlows * 2
	if c.indexCapacity < medium {
		next = max(small, c.indexCapacity*(medium/small))
	}
	c.indexCapacity = min(next, len(c.entries))
	clear(c.index)
	if c.joining {
		clear(c.byTuple)
	}
	c.index = c.index[:bucketsFor(c.indexCapacity, indexLoad)]
	c.byTuple = c.byTuple[:bucketsFor(c.indexCapacity, byTupleLoad)]
	var batch idBatch
	for id := uint32(1); id < c.top; id++ {
		if !c.entries[id].isFree() && batch.add(id) {
			c.reindex(&batch)
		}
	}
	c.reindex(&batch)
}

// reindex inserts the flows of a batch into the indexes, and empties the batch.
func (c *Cache) reindex(batch *idBatch) {
	for id := range c.eachPrefetched(batch) {
		e := &c.entries[id]
		c.index.insert(c.hash.key(e.key), id)
		if e.state&unlisted == 0 {
			c.byTuple.insert(c.hash.tuple(e.key), id)
		}
	}
}

// find returns the flow with key k, or none. Hash is c.hash.key of its short key.
func (c *Cache) find(k *wholeKey, hash uint32) uint32 {
	for id := range c.index.candidates(hash) {
		if c.hasKey(id, k) {
			return id
		}
	}
	return none
}

// insert makes an empty entry for a key that has none, and returns its id. It never evicts: New has reserved spare
// entries, and Update evicts afterwards.
func (c *Cache) insert(k *wholeKey, hash uint32) uint32 {
	id := c.freeHead
	if id != none {
		c.freeHead = uint32(c.entries[id].octets)
	} else {
		id = c.top
		c.top++
	}
	e := &c.entries[id]
	e.key = k.ShortKey
	e.state = c.initialState
	if k.Rest&flow.IsIPv6 != 0 {
		c.addresses[id] = *k.addresses
	}
	if k.Rest&flow.OwnEncapsulation != 0 {
		c.extras[id].encapsulation = *k.encapsulation
		if k.encapsulation.LabelCount() > flow.TopLabels {
			c.deep[id] = *k.deep
		}
	}
	c.index.insert(hash, id)
	c.flows++
	c.keyBits.set |= k.Rest
	c.keyBits.clear |= ^k.Rest
	return id
}

// remove frees the entry of a flow that has been exported or, if isCopy is set, whose packets were copies of
// another flow's.
func (c *Cache) remove(id uint32, isCopy bool) {
	e := &c.entries[id]
	if c.inspector != nil {
		c.inspector.Forget(id, isCopy)
	}
	if !c.draining { // a free entry equals no key, so a stale index does no harm
		c.index.remove(c.hash.key(e.key), id)
		c.unlist(id)
	}
	if e.state&hasEgress != 0 {
		c.dropEgress(id)
	}
	if e.isAggregate() {
		c.aggregates--
	}
	e.key.Rest = 0
	e.octets = uint64(c.freeHead)
	c.freeHead = id
	c.flows--
}
