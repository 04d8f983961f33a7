package group

import (
	"cmp"
	"hash/maphash"
	"runtime"
	"slices"

	"flowprobe/internal/flow"
)

const (
	// stagedBytes is how much is gathered for a shard before it is looked up.
	stagedBytes = 4 << 10
	// The most that all Adders of a Table keep to themselves.
	ownGroups = 1 << 19
	ownBytes  = 64 << 20
)

// Adder is one goroutine's way into a Table. It counts the first keys that it
// meets in a table of its own: busy ones would bounce between the cores' caches.
type Adder struct {
	Table *Table

	own          shard
	room         int // for groups in it
	hits, misses int // since it was full
	incoming     staged
	staged       [shards]staged
	touched      uint64
}

type staged struct {
	hashes  []uint64
	entries []byte
}

func (st *staged) reset() { st.hashes, st.entries = st.hashes[:0], st.entries[:0] }

// Add counts something for a key, at the latest with the next Flush.
func (a *Adder) Add(key []byte, t flow.Tally) {
	st, hash := &a.incoming, maphash.Bytes(seed, key)
	if a.isInVain() {
		st = &a.staged[hash>>32%shards]
	}
	at := len(st.entries)
	st.hashes, st.entries = append(st.hashes, hash), slices.Grow(st.entries, entryHeader+len(key))[:at+entryHeader+len(key)]
	header := (*[entryHeader]byte)(st.entries[at:])
	le.PutUint64(header[:], t.Records)
	le.PutUint64(header[8:], t.Packets)
	le.PutUint64(header[16:], t.Octets)
	le.PutUint32(header[24:], uint32(len(key)))
	copy(st.entries[at+entryHeader:], key)
	switch {
	case len(st.entries) < stagedBytes:
	case st == &a.incoming:
		a.sift()
	default:
		a.flush(hash >> 32 % shards)
	}
}

// isInVain reports whether too few keys are found in the own table to go on looking there.
func (a *Adder) isInVain() bool { return a.misses > 1<<16 && a.misses > 3*a.hits }

// sift counts in the own table what has room there, and stages the rest.
func (a *Adder) sift() {
	if a.room == 0 {
		a.room = ownGroups / runtime.GOMAXPROCS(0)
	}
	a.touch(&a.own, a.incoming.hashes)
	hasRoom, rest := a.own.groups < a.room && a.own.bytes < a.room*(ownBytes/ownGroups), a.incoming.entries
	for _, hash := range a.incoming.hashes {
		e := entryAt(rest)
		rest = rest[len(e):]
		if !a.own.add(uint32(hash), e, hasRoom) {
			a.misses++
			a.stage(hash, e)
		} else if !hasRoom {
			a.hits++
		}
	}
	a.incoming.reset()
}

func (a *Adder) stage(hash uint64, e entry) {
	st := &a.staged[hash>>32%shards]
	st.hashes, st.entries = append(st.hashes, hash), append(st.entries, e...)
	if len(st.entries) >= stagedBytes {
		a.flush(hash >> 32 % shards)
	}
}

// Flush passes on all that was added.
func (a *Adder) Flush() {
	a.sift()
	for e := range a.own.entries {
		a.stage(maphash.Bytes(seed, e.key()), e)
	}
	a.own.slots, a.own.chunks, a.own.groups, a.own.bytes = nil, nil, 0, 0
	for i := range uint64(shards) {
		a.flush(i)
	}
}

func (a *Adder) flush(i uint64) {
	s, st := &a.Table.shards[i], &a.staged[i]
	s.mu.Lock()
	defer s.mu.Unlock()
	a.touch(s, st.hashes)
	rest := st.entries
	for _, hash := range st.hashes {
		e := entryAt(rest)
		s.add(uint32(hash), e, true)
		rest = rest[len(e):]
	}
	if s.groups > cmp.Or(a.Table.Limit, MaxGroups)/shards || s.bytes > maxBytes/shards {
		s.thin()
	}
	st.reset()
}

// touch loads the slots, and then the entries, so that the cache misses overlap.
func (a *Adder) touch(s *shard, hashes []uint64) {
	if s.groups < 1<<10 {
		return
	}
	mask, sum := uint64(len(s.slots)-1), uint64(0)
	for _, hash := range hashes {
		sum += s.slots[hash&mask]
	}
	for _, hash := range hashes {
		if slot := s.slots[hash&mask]; uint32(slot>>32) == uint32(hash) && slot != 0 {
			place := uint32(slot) - 1
			sum += uint64(s.chunks[place>>chunkBits][place&(1<<chunkBits-1):][entryHeader-1])
		}
	}
	a.touched += sum // or the loads would be left out
}
