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
	// entryHeader is the size of an entry without its key.
	entryHeader = 3*8 + 4
	// A chunk holds 1<<chunkBits bytes of entries, or a single entry that is larger.
	chunkBits = 16
)

var (
	le   = binary.LittleEndian
	seed = maphash.MakeSeed()
)

// Table holds a Tally for each key; a key and its Tally are a group. The zero value is ready. Any number of Adders
// may fill it at once. Its own methods must not be called until every Adder has been flushed.
type Table struct {
	// Limit, if it is set, takes the place of MaxGroups.
	Limit  int
	shards [shardCount]shard
}

// shardOf picks a key's shard by the upper half of its hash. The lower half picks the slot.
func shardOf(hash uint64) uint64 { return hash >> 32 % shardCount }

// shard is a hash table with linear probing. Its slots and entries hold no pointers, so the garbage collector need
// not scan them.
//
// A slot is 0 if it is empty. Otherwise its upper half is 32 bits of the key's hash, and its lower half is the
// entry's position plus one. A position is the number of a chunk, shifted left by chunkBits, plus an offset in that
// chunk.
type shard struct {
	mu         sync.Mutex // guards a Table's shard while Adders fill it
	slots      []uint64   // a power of two of them, at most about three quarters in use
	chunks     [][]byte   // the entries, one after another
	groups     int        // the number of entries
	bytes      int        // the capacity of the chunks
	undercount flow.Tally // the most that a group may have lost to evictions
	_          [64]byte   // keeps the next shard's lock off this shard's cache lines
}

// entry is a group as it is stored: its flows, packets and octets in 8 bytes each, the length of its key in 4 bytes,
// and the key. The counts are in the order of the Metric constants.
type entry []byte

// entryAt returns the entry with which b starts.
func entryAt(b []byte) entry { return b[:entryHeader+le.Uint32(b[24:])] }

func (e entry) key() []byte { return e[entryHeader:] }

func (e entry) count(by Metric) uint64 { return le.Uint64(e[8*by:]) }

func (e entry) tally() flow.Tally {
	return flow.Tally{Records: e.count(Flows), Packets: e.count(Packets), Octets: e.count(Octets)}
}

// entry returns the entry to which a slot refers.
func (s *shard) entry(slot uint64) entry {
	position := uint32(slot) - 1
	return entryAt(s.chunks[position>>chunkBits][position&(1<<chunkBits-1):])
}

// entries yields every entry, in order of insertion.
func (s *shard) entries(yield func(entry) bool) {
	for _, chunk := range s.chunks {
		for len(chunk) > 0 {
			e := entryAt(chunk)
			if !yield(e) {
				return
			}
			chunk = chunk[len(e):]
		}
	}
}

// add adds the counts of e to the group with the same key. If there is none, it inserts a copy of e if mayInsert is
// set. It reports whether e was counted.
func (s *shard) add(hash uint32, e entry, mayInsert bool) bool {
	if 4*s.groups >= 3*len(s.slots) && mayInsert {
		s.grow()
	}
	mask := uint32(len(s.slots) - 1)
	at := hash & mask
	for ; s.slots[at] != 0; at = (at + 1) & mask {
		if uint32(s.slots[at]>>32) != hash {
			continue
		}
		if old := s.entry(s.slots[at]); string(old.key()) == string(e.key()) {
			sum, more := (*[24]byte)(old), (*[24]byte)(e)
			le.PutUint64(sum[:], le.Uint64(sum[:])+le.Uint64(more[:]))
			le.PutUint64(sum[8:], le.Uint64(sum[8:])+le.Uint64(more[8:]))
			le.PutUint64(sum[16:], le.Uint64(sum[16:])+le.Uint64(more[16:]))
			return true
		}
	}
	if !mayInsert {
		return false
	}
	last := len(s.chunks) - 1
	if last < 0 || len(s.chunks[last])+len(e) > 1<<chunkBits {
		s.chunks = append(s.chunks, make([]byte, 0, max(len(e), 1<<chunkBits)))
		last++
		s.bytes += cap(s.chunks[last])
	}
	s.slots[at] = uint64(hash)<<32 | uint64(last<<chunkBits+len(s.chunks[last])+1)
	s.chunks[last] = append(s.chunks[last], e...)
	s.groups++
	return true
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
func (s *shard) evictSmall() {
	var limits [metricCount]uint64
	counts := make([]uint64, 0, s.groups)
	for by := range metricCount {
		counts = counts[:0]
		for e := range s.entries {
			counts = append(counts, e.count(by))
		}
		slices.Sort(counts)
		limits[by] = counts[len(counts)*3/4]
	}
	s.undercount.Add(flow.Tally{Records: limits[Flows], Packets: limits[Packets], Octets: limits[Octets]})
	old := shard{chunks: s.chunks}
	s.chunks = nil
	s.groups, s.bytes = 0, 0
	clear(s.slots)
	for e := range old.entries {
		if e.count(Flows) > limits[Flows] || e.count(Packets) > limits[Packets] || e.count(Octets) > limits[Octets] {
			s.add(uint32(maphash.Bytes(seed, e.key())), e, true)
		}
	}
}

// MaxUndercount returns the most that any group's counts may be short by. It is zero while the Table is exact.
func (t *Table) MaxUndercount() (most flow.Tally) {
	for i := range t.shards {
		undercount := &t.shards[i].undercount
		most.Records = max(most.Records, undercount.Records)
		most.Packets = max(most.Packets, undercount.Packets)
		most.Octets = max(most.Octets, undercount.Octets)
	}
	return most
}
