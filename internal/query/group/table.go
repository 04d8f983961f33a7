// Package group adds up flows by any key, on several CPUs and in bounded memory. Goroutines add to a Table through
// an Adder each, and the Table then ranks its groups.
package group

import (
	"encoding/binary"
	"hash/maphash"
	"slices"
	"sync"

	"flowprobe/internal/flow"
)

const (
	// MaxGroups is about how many groups a Table holds. Beyond that, or beyond maxBytes, it evicts small groups and
	// is no longer exact.
	MaxGroups = 12_000_000
	maxBytes  = 1536 << 20

	shardCount = 32
	// groupHeader is the size of a Group without its key and cells.
	groupHeader = 3*8 + 4
	sizeBits    = 27
	// A chunk holds 1<<chunkBits bytes of groups, or a single group that is larger.
	chunkBits = 16
)

var (
	le   = binary.LittleEndian
	seed = maphash.MakeSeed()
)

// Table holds a Tally and some cells for each key; together they are a group. The zero value is ready, and its fields
// are set before the first Add. Any number of Adders may fill it at once. Its own methods must not be called until
// every Adder has been flushed.
type Table struct {
	// Ops has the Op of each cell of a group, for up to MaxCells.
	Ops []Op
	// Limit, if it is set, takes the place of MaxGroups.
	Limit int
	// PartitionBytes, if it is set, is how many of each key's first bytes name its partition. The limits on groups then
	// hold for each partition, and the groups are read with Partitions. Such a Table needs a Scratch.
	PartitionBytes int
	Scratch        *Scratch
	// Memory, if it is set, lowers SpillBytes.
	Memory int

	shards     [shardCount]shard
	undercount flow.Tally // of the partitions
}

// shardOf picks a key's shard by the upper half of its hash. The lower half picks the slot.
func shardOf(hash uint64) uint64 { return hash >> 32 % shardCount }

// shard is a hash table with linear probing. Its slots and groups hold no pointers, so the garbage collector need
// not scan them.
//
// A slot is 0 if it is empty. Otherwise its upper half is 32 bits of the key's hash, and its lower half is the
// group's position plus one. A position is the number of a chunk, shifted left by chunkBits, plus an offset in that
// chunk.
type shard struct {
	mu         sync.Mutex // guards a Table's shard while Adders fill it
	slots      []uint64   // a power of two of them, at most about three quarters in use
	chunks     [][]byte   // the groups, one after another
	groups     int        // the number of groups
	bytes      int        // the capacity of the chunks
	undercount flow.Tally // the most that a group may have lost to evictions
	spilled    []run      // of a partitioned Table
	_          [64]byte   // keeps the next shard's lock off this shard's cache lines
}

// Group is a key with its figures, as it is stored: its flows, packets and octets in 8 bytes each, in the order of the
// Metric constants; its length in the low sizeBits of 4 bytes, below the number of its cells; the key; and the cells.
// Outside this package it must not be changed.
type Group []byte

// groupSize returns the length of the group with whose header b starts.
func groupSize(b []byte) int { return int(le.Uint32(b[24:]) & (1<<sizeBits - 1)) }

// groupAt returns the group with which b starts.
func groupAt(b []byte) Group { return b[:groupSize(b)] }

// yieldAll yields the groups that fill b. It reports whether yield wants more.
func yieldAll(b []byte, yield func(Group) bool) bool {
	for len(b) > 0 {
		g := groupAt(b)
		if !yield(g) {
			return false
		}
		b = b[len(g):]
	}
	return true
}

// Key returns the group's key.
func (g Group) Key() []byte { return g[groupHeader : len(g)-cellSize*int(le.Uint32(g[24:])>>sizeBits)] }

func (g Group) count(by Metric) uint64 { return le.Uint64(g[8*by:]) }

// Tally returns the group's three counts.
func (g Group) Tally() flow.Tally {
	return flow.Tally{Records: g.count(Flows), Packets: g.count(Packets), Octets: g.count(Octets)}
}

// Cell returns the group's cell for Table.Ops[i].
func (g Group) Cell(i int) Cell { return cellAt(g[groupHeader+len(g.Key())+cellSize*i:]) }

// combineCells takes into g the cells of another group with the same key.
func (g Group) combineCells(other Group, ops []Op) {
	for i, op := range ops {
		at := len(g) - cellSize*(len(ops)-i)
		op.combine(cellAt(g[at:]), cellAt(other[at:])).put(g[at:])
	}
}

// group returns the group to which a slot refers.
func (s *shard) group(slot uint64) Group {
	position := uint32(slot) - 1
	return groupAt(s.chunks[position>>chunkBits][position&(1<<chunkBits-1):])
}

// all yields every group, in order of insertion.
func (s *shard) all(yield func(Group) bool) {
	for _, chunk := range s.chunks {
		if !yieldAll(chunk, yield) {
			return
		}
	}
}

// positioned is all with the position of each group.
func (s *shard) positioned(yield func(int, Group) bool) {
	for number, chunk := range s.chunks {
		for at := 0; at < len(chunk); {
			g := groupAt(chunk[at:])
			if !yield(number<<chunkBits+at, g) {
				return
			}
			at += len(g)
		}
	}
}

// all yields the groups of every shard.
func (t *Table) all(yield func(Group) bool) {
	for i := range t.shards {
		for g := range t.shards[i].all {
			if !yield(g) {
				return
			}
		}
	}
}

// add adds the figures of g to the group with the same key. If there is none, it inserts a copy of g if mayInsert is
// set. It reports whether g was counted.
func (s *shard) add(hash uint32, g Group, ops []Op, mayInsert bool) bool {
	if 4*s.groups >= 3*len(s.slots) && mayInsert {
		s.grow()
	}
	mask := uint32(len(s.slots) - 1)
	at := hash & mask
	keyEnd := len(g) - cellSize*len(ops)
	for ; s.slots[at] != 0; at = (at + 1) & mask {
		if uint32(s.slots[at]>>32) != hash {
			continue
		}
		old := s.group(s.slots[at])
		if len(old) == len(g) && string(old[groupHeader:keyEnd]) == string(g[groupHeader:keyEnd]) {
			sum, more := (*[24]byte)(old), (*[24]byte)(g)
			le.PutUint64(sum[:], le.Uint64(sum[:])+le.Uint64(more[:]))
			le.PutUint64(sum[8:], le.Uint64(sum[8:])+le.Uint64(more[8:]))
			le.PutUint64(sum[16:], le.Uint64(sum[16:])+le.Uint64(more[16:]))
			if len(ops) > 0 {
				old.combineCells(g, ops)
			}
			return true
		}
	}
	if !mayInsert {
		return false
	}
	last := len(s.chunks) - 1
	if last < 0 || len(s.chunks[last])+len(g) > 1<<chunkBits {
		s.addChunk(len(g))
		last++
	}
	s.slots[at] = uint64(hash)<<32 | uint64(last<<chunkBits+len(s.chunks[last])+1)
	s.chunks[last] = append(s.chunks[last], g...)
	s.groups++
	return true
}

// addChunk appends an empty chunk with room for size bytes. It takes one that reset has left, if there is any.
func (s *shard) addChunk(size int) {
	last := len(s.chunks)
	s.chunks = slices.Grow(s.chunks, 1)[:last+1]
	if size = max(size, 1<<chunkBits); cap(s.chunks[last]) != size {
		s.chunks[last] = make([]byte, 0, size)
	}
	s.chunks[last] = s.chunks[last][:0]
	s.bytes += size
}

// reset empties the shard, and keeps its memory for the next groups. It takes time in proportion to the groups that
// the shard had, since it drops slots that were far too many for them.
func (s *shard) reset() {
	if s.slots = s.slots[:cap(s.slots)]; len(s.slots) > 16*s.groups+64 {
		s.slots = nil
	}
	clear(s.slots)
	s.chunks = s.chunks[:0]
	s.groups, s.bytes = 0, 0
	s.undercount = flow.Tally{}
}

// grow doubles the slots. It needs no key, since each slot has its hash.
func (s *shard) grow() {
	old := s.slots
	s.slots = make([]uint64, max(2*len(old), 64))
	mask := uint64(len(s.slots) - 1)
	for _, slot := range old {
		at := slot >> 32 & mask
		for slot != 0 && s.slots[at] != 0 {
			at = (at + 1) & mask
		}
		s.slots[at] |= slot // an empty slot changes nothing
	}
}

// evictSmall drops every group that is not in the top quarter by any of the three counts, which is at least a
// quarter of all groups. A dropped key may come back and start from zero, so the thresholds are added to the
// undercount.
func (s *shard) evictSmall(ops []Op) {
	var limits [FirstCell]uint64
	counts := make([]uint64, 0, s.groups)
	for by := range FirstCell {
		counts = counts[:0]
		for g := range s.all {
			counts = append(counts, g.count(by))
		}
		slices.Sort(counts)
		limits[by] = counts[len(counts)*3/4]
	}
	s.undercount.Add(flow.Tally{Records: limits[Flows], Packets: limits[Packets], Octets: limits[Octets]})
	old := shard{chunks: s.chunks}
	s.chunks = nil
	s.groups, s.bytes = 0, 0
	clear(s.slots)
	for g := range old.all {
		if g.count(Flows) > limits[Flows] || g.count(Packets) > limits[Packets] || g.count(Octets) > limits[Octets] {
			s.add(uint32(maphash.Bytes(seed, g.Key())), g, ops, true)
		}
	}
}

// MaxUndercount returns the most that any group's counts may be short by. It is zero while the Table is exact. For a
// partitioned Table, it covers the partitions that have been yielded.
func (t *Table) MaxUndercount() flow.Tally {
	most := t.undercount
	for i := range t.shards {
		most = greatestOf(most, t.shards[i].undercount)
	}
	return most
}

// MaxUndercountOf is MaxUndercount for several tables together.
func MaxUndercountOf(tables []Table) (most flow.Tally) {
	for i := range tables {
		most = greatestOf(most, tables[i].MaxUndercount())
	}
	return most
}

// greatestOf returns the greater of each count.
func greatestOf(a, b flow.Tally) flow.Tally {
	return flow.Tally{
		Records: max(a.Records, b.Records),
		Packets: max(a.Packets, b.Packets),
		Octets:  max(a.Octets, b.Octets),
	}
}
