package group

import (
	"cmp"
	"hash/maphash"
	"runtime"
	"slices"

	"flowprobe/internal/flow"
)

const (
	// batchBytes is how many bytes of groups are gathered before their keys are looked up together.
	batchBytes = 4 << 10
	// These limit the local tables of a Table's Adders together, if there is an Adder for each CPU.
	localGroups = 1 << 19
	localBytes  = 64 << 20
)

// Adder adds counts to a Table. One goroutine owns it. Set Table before the first Add, and call Flush after the
// last.
//
// It counts the first keys that it meets in a local table, because busy keys in the shared Table would bounce
// between the CPUs' caches. It batches the other keys by shard, so that a shard's lock is taken once for many.
type Adder struct {
	Table *Table

	local        shard
	maxLocal     int               // the most groups in local; 0 until the first batch
	hits, misses int               // lookups in local since it became full
	incoming     batch             // waits to be looked up in local
	outgoing     [shardCount]batch // wait for the Table's shards
	touched      uint64            // the sum of what warm has loaded, which keeps the compiler from removing the loads
}

// batch is a series of groups, with the hash of each one's key.
type batch struct {
	hashes []uint64
	groups []byte
}

func (b *batch) reset() { b.hashes, b.groups = b.hashes[:0], b.groups[:0] }

// Add adds t to the group of key, and a cell for each of the Table's Ops. It copies them all. The Table may not have
// them until Flush. A group must be smaller than 128 MiB.
func (a *Adder) Add(key []byte, t flow.Tally, cells ...Cell) {
	hash := maphash.Bytes(seed, key)
	b := &a.incoming
	if a.bypassesLocal() {
		b = &a.outgoing[shardOf(hash)]
	}
	b.hashes = append(b.hashes, hash)
	at, size := len(b.groups), groupHeader+len(key)+cellSize*len(cells)
	b.groups = slices.Grow(b.groups, size)[:at+size]
	header := (*[groupHeader]byte)(b.groups[at:])
	le.PutUint64(header[:], t.Records)
	le.PutUint64(header[8:], t.Packets)
	le.PutUint64(header[16:], t.Octets)
	le.PutUint32(header[24:], uint32(len(cells)<<sizeBits|size))
	copy(b.groups[at+groupHeader:], key)
	for i := range cells {
		cells[i].put(b.groups[at+size-cellSize*(len(cells)-i):])
	}
	switch {
	case len(b.groups) < batchBytes:
	case b == &a.incoming:
		a.countIncoming()
	default:
		a.flushShard(shardOf(hash))
	}
}

// bypassesLocal reports whether the local table has found so few of the keys that looking there no longer pays.
func (a *Adder) bypassesLocal() bool { return a.misses > 1<<16 && a.misses > 3*a.hits }

// countIncoming counts the incoming groups in the local table, and stages those that it neither has nor has room
// for.
func (a *Adder) countIncoming() {
	if a.maxLocal == 0 {
		a.maxLocal = localGroups / runtime.GOMAXPROCS(0)
	}
	a.warm(&a.local, a.incoming.hashes)
	hasRoom := a.local.groups < a.maxLocal && a.local.bytes < a.maxLocal*(localBytes/localGroups)
	rest := a.incoming.groups
	for _, hash := range a.incoming.hashes {
		g := groupAt(rest)
		rest = rest[len(g):]
		if !a.local.add(uint32(hash), g, a.Table.Ops, hasRoom) {
			a.misses++
			a.stage(hash, g)
		} else if !hasRoom {
			a.hits++
		}
	}
	a.incoming.reset()
}

// stage queues a group for its shard of the Table, and flushes that queue when it is full.
func (a *Adder) stage(hash uint64, g Group) {
	b := &a.outgoing[shardOf(hash)]
	b.hashes = append(b.hashes, hash)
	b.groups = append(b.groups, g...)
	if len(b.groups) >= batchBytes {
		a.flushShard(shardOf(hash))
	}
}

// Flush moves everything that was added into the Table, and frees the local table.
func (a *Adder) Flush() {
	a.countIncoming()
	for g := range a.local.all {
		a.stage(maphash.Bytes(seed, g.Key()), g)
	}
	a.local.slots, a.local.chunks = nil, nil
	a.local.groups, a.local.bytes = 0, 0
	for i := range uint64(shardCount) {
		a.flushShard(i)
	}
}

// flushShard adds the groups that wait for shard i to it, and spills the shard or evicts small groups if it is then
// over its limits.
func (a *Adder) flushShard(i uint64) {
	s, b := &a.Table.shards[i], &a.outgoing[i]
	s.mu.Lock()
	defer s.mu.Unlock()
	a.warm(s, b.hashes)
	rest := b.groups
	for _, hash := range b.hashes {
		g := groupAt(rest)
		s.add(uint32(hash), g, a.Table.Ops, true)
		rest = rest[len(g):]
	}
	if t := a.Table; t.PartitionBytes > 0 {
		if t.mustSpill(s) {
			s.spilled = append(s.spilled, t.Scratch.store(t.drain(s)))
		}
	} else if s.groups > cmp.Or(t.Limit, MaxGroups)/shardCount || s.bytes > maxBytes/shardCount {
		s.evictSmall(t.Ops)
	}
	b.reset()
}

// warm brings into the CPU's cache the slots for a batch of hashes, and then their groups. These loads don't depend
// on each other, so their cache misses overlap. A small shard is assumed to be cached already.
func (a *Adder) warm(s *shard, hashes []uint64) {
	if s.groups < 1<<10 {
		return
	}
	mask, sum := uint64(len(s.slots)-1), uint64(0)
	for _, hash := range hashes {
		sum += s.slots[hash&mask]
	}
	for _, hash := range hashes {
		if slot := s.slots[hash&mask]; uint32(slot>>32) == uint32(hash) && slot != 0 {
			position := uint32(slot) - 1
			sum += uint64(s.chunks[position>>chunkBits][position&(1<<chunkBits-1):][groupHeader-1])
		}
	}
	a.touched += sum
}
