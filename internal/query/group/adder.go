package group

import (
	"cmp"
	"hash/maphash"
	"runtime"
	"slices"

	"flowprobe/internal/flow"
)

const (
	// batchBytes is how many bytes of entries are gathered before their keys are looked up together.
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

// batch is a series of entries, with the hash of each one's key.
type batch struct {
	hashes  []uint64
	entries []byte
}

func (b *batch) reset() { b.hashes, b.entries = b.hashes[:0], b.entries[:0] }

// Add adds t to the group of key, which it copies. The Table may not have the counts until Flush.
func (a *Adder) Add(key []byte, t flow.Tally) {
	hash := maphash.Bytes(seed, key)
	b := &a.incoming
	if a.bypassesLocal() {
		b = &a.outgoing[shardOf(hash)]
	}
	at := len(b.entries)
	b.hashes = append(b.hashes, hash)
	b.entries = slices.Grow(b.entries, entryHeader+len(key))[:at+entryHeader+len(key)]
	header := (*[entryHeader]byte)(b.entries[at:])
	le.PutUint64(header[:], t.Records)
	le.PutUint64(header[8:], t.Packets)
	le.PutUint64(header[16:], t.Octets)
	le.PutUint32(header[24:], uint32(len(key)))
	copy(b.entries[at+entryHeader:], key)
	switch {
	case len(b.entries) < batchBytes:
	case b == &a.incoming:
		a.countIncoming()
	default:
		a.flushShard(shardOf(hash))
	}
}

// bypassesLocal reports whether the local table has found so few of the keys that looking there no longer pays.
func (a *Adder) bypassesLocal() bool { return a.misses > 1<<16 && a.misses > 3*a.hits }

// countIncoming counts the incoming entries in the local table, and stages those that it neither has nor has room
// for.
func (a *Adder) countIncoming() {
	if a.maxLocal == 0 {
		a.maxLocal = localGroups / runtime.GOMAXPROCS(0)
	}
	a.warm(&a.local, a.incoming.hashes)
	hasRoom := a.local.groups < a.maxLocal && a.local.bytes < a.maxLocal*(localBytes/localGroups)
	rest := a.incoming.entries
	for _, hash := range a.incoming.hashes {
		e := entryAt(rest)
		rest = rest[len(e):]
		if !a.local.add(uint32(hash), e, hasRoom) {
			a.misses++
			a.stage(hash, e)
		} else if !hasRoom {
			a.hits++
		}
	}
	a.incoming.reset()
}

// stage queues an entry for its shard of the Table, and flushes that queue when it is full.
func (a *Adder) stage(hash uint64, e entry) {
	b := &a.outgoing[shardOf(hash)]
	b.hashes = append(b.hashes, hash)
	b.entries = append(b.entries, e...)
	if len(b.entries) >= batchBytes {
		a.flushShard(shardOf(hash))
	}
}

// Flush moves everything that was added into the Table, and frees the local table.
func (a *Adder) Flush() {
	a.countIncoming()
	for e := range a.local.entries {
		a.stage(maphash.Bytes(seed, e.key()), e)
	}
	a.local.slots, a.local.chunks = nil, nil
	a.local.groups, a.local.bytes = 0, 0
	for i := range uint64(shardCount) {
		a.flushShard(i)
	}
}

// flushShard adds the entries that wait for shard i to it, and evicts small groups if the shard is then over its
// limits.
func (a *Adder) flushShard(i uint64) {
	s, b := &a.Table.shards[i], &a.outgoing[i]
	s.mu.Lock()
	defer s.mu.Unlock()
	a.warm(s, b.hashes)
	rest := b.entries
	for _, hash := range b.hashes {
		e := entryAt(rest)
		s.add(uint32(hash), e, true)
		rest = rest[len(e):]
	}
	if s.groups > cmp.Or(a.Table.Limit, MaxGroups)/shardCount || s.bytes > maxBytes/shardCount {
		s.evictSmall()
	}
	b.reset()
}

// warm brings into the CPU's cache the slots for a batch of hashes, and then their entries. These loads don't depend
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
			sum += uint64(s.chunks[position>>chunkBits][position&(1<<chunkBits-1):][entryHeader-1])
		}
	}
	a.touched += sum
}
