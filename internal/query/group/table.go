// Package group adds up flows by any key, on several cores and in bounded memory.
package group

import (
	"encoding/binary"
	"hash/maphash"
	"slices"
	"sync"

	"flowprobe/internal/flow"
)

const (
	// MaxGroups is about where a Table stops being exact, unless its keys take maxBytes first.
	MaxGroups = 12_000_000
	maxBytes  = 1536 << 20

	shards = 32
	// An entry is three counts, the length of its key, and that.
	entryHeader = 3*8 + 4
	chunkBits   = 16
)

var (
	le   = binary.LittleEndian
	seed = maphash.MakeSeed()
)

// Table holds a Tally for each key. The zero value is ready.
type Table struct {
	// Limit, if it is set, takes the place of MaxGroups.
	Limit  int
	shards [shards]shard
}

// shard is a hash table without pointers. A slot is 32 bits of hash above the
// place of an entry plus one. A place is a chunk's number above an offset.
type shard struct {
	mu     sync.Mutex
	slots  []uint64
	chunks [][]byte
	groups int
	bytes  int
	slack  flow.Tally // the most that a group may have lost
	_      [64]byte   // keeps the next lock off these cache lines
}

type entry []byte

func entryAt(b []byte) entry { return b[:entryHeader+le.Uint32(b[24:])] }

func (e entry) key() []byte { return e[entryHeader:] }

func (e entry) count(by Metric) uint64 { return le.Uint64(e[8*by:]) }

func (e entry) tally() flow.Tally {
	return flow.Tally{Records: e.count(Flows), Packets: e.count(Packets), Octets: e.count(Octets)}
}

func (s *shard) entry(slot uint64) entry {
	place := uint32(slot) - 1
	return entryAt(s.chunks[place>>chunkBits][place&(1<<chunkBits-1):])
}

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

// add reports whether it has counted e, which without mayInsert needs its key to be there.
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
		s.chunks, last = append(s.chunks, make([]byte, 0, max(len(e), 1<<chunkBits))), last+1
		s.bytes += cap(s.chunks[last])
	}
	s.slots[at] = uint64(hash)<<32 | uint64(last<<chunkBits+len(s.chunks[last])+1)
	s.chunks[last], s.groups = append(s.chunks[last], e...), s.groups+1
	return true
}

func (s *shard) grow() {
	old := s.slots
	s.slots = make([]uint64, max(2*len(old), 64))
	mask := uint64(len(s.slots) - 1)
	for _, slot := range old {
		at := slot >> 32 & mask
		for slot != 0 && s.slots[at] != 0 {
			at = (at + 1) & mask
		}
		s.slots[at] |= slot
	}
}

// thin drops the groups that are in the top quarter of no count: a quarter of all, at least.
func (s *shard) thin() {
	var limits [metrics]uint64
	counts := make([]uint64, 0, s.groups)
	for by := range metrics {
		counts = counts[:0]
		for e := range s.entries {
			counts = append(counts, e.count(by))
		}
		slices.Sort(counts)
		limits[by] = counts[len(counts)*3/4]
	}
	s.slack.Add(flow.Tally{Records: limits[Flows], Packets: limits[Packets], Octets: limits[Octets]})
	old := shard{chunks: s.chunks}
	s.chunks, s.groups, s.bytes = nil, 0, 0
	clear(s.slots)
	for e := range old.entries {
		if e.count(Flows) > limits[Flows] || e.count(Packets) > limits[Packets] || e.count(Octets) > limits[Octets] {
			s.add(uint32(maphash.Bytes(seed, e.key())), e, true)
		}
	}
}

// Slack returns the most that any group may be short by. It is zero while all is exact.
func (t *Table) Slack() (most flow.Tally) {
	for i := range t.shards {
		s := &t.shards[i].slack
		most = flow.Tally{Records: max(most.Records, s.Records), Packets: max(most.Packets, s.Packets), Octets: max(most.Octets, s.Octets)}
	}
	return most
}
