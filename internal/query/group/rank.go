package group

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"runtime"
	"slices"
	"sync"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

// Metric is a count to rank by.
type Metric int

// The metrics, in the order in which an entry stores them.
const (
	Flows Metric = iota
	Packets
	Octets
	metricCount
)

// MetricNames has the name of each Metric, as the user types it.
var MetricNames = []string{"flows", "packets", "octets"}

// Of returns the count that m selects from a tally.
func (m Metric) Of(t flow.Tally) uint64 { return [...]uint64{t.Records, t.Packets, t.Octets}[m] }

// order sorts entries by the first prefix bytes of their keys, then by a metric in descending order, and then by the
// whole key. The prefix is at most 8 bytes.
type order struct {
	prefix int
	by     Metric
}

func (o order) compare(a, b entry) int {
	if o.prefix > 0 {
		if c := bytes.Compare(a.key()[:o.prefix], b.key()[:o.prefix]); c != 0 {
			return c
		}
	}
	if c := cmp.Compare(b.count(o.by), a.count(o.by)); c != 0 {
		return c
	}
	return bytes.Compare(a.key(), b.key())
}

// Top yields the n greatest groups in descending order, or all of them if n is 0. The keys point into the Table and
// must not be changed. For an n of 0 or above 65,536 it uses TopOfEach, so nothing can be added afterwards.
func (t *Table) Top(n int, by Metric) iter.Seq2[[]byte, flow.Tally] {
	if n == 0 || n > 1<<16 {
		return t.TopOfEach(0, n, by)
	}
	o := order{by: by}
	var best []entry
	var last entry // the nth best as of the last sort; only a better entry can matter
	for i := range t.shards {
		for e := range t.shards[i].entries {
			if last == nil || o.compare(e, last) < 0 {
				best = append(best, e)
			}
			if len(best) > 2*n+64 {
				slices.SortFunc(best, o.compare)
				best, last = best[:n], best[n-1]
			}
		}
	}
	slices.SortFunc(best, o.compare)
	return func(yield func([]byte, flow.Tally) bool) {
		for _, e := range best[:min(n, len(best))] {
			if !yield(e.key(), e.tally()) {
				return
			}
		}
	}
}

// TopOfEach is Top for each distinct value of the keys' first prefix bytes, in ascending order of those values. The
// prefix is at most 8 bytes, and no key may be shorter. Iterating overwrites the hash slots with the sorted order,
// so nothing can be added afterwards.
func (t *Table) TopOfEach(prefix, n int, by Metric) iter.Seq2[[]byte, flow.Tally] {
	o := order{prefix, by}
	return func(yield func([]byte, flow.Tally) bool) {
		var sorting sync.WaitGroup
		workers := min(runtime.GOMAXPROCS(0), 4) // few, since each needs memory for a shard's sort keys
		for first := range workers {
			sorting.Go(func() {
				var keys []sortKey
				for i := first; i < shardCount; i += workers {
					keys = t.shards[i].sort(o, keys)
				}
			})
		}
		sorting.Wait()
		var current []byte // the prefix whose groups are being yielded
		var rank int
		for e := range t.merged(o) {
			if string(e.key()[:prefix]) != string(current) {
				current, rank = e.key()[:prefix], 0
			}
			rank++
			if (n == 0 || rank <= n) && !yield(e.key(), e.tally()) {
				return
			}
		}
	}
}

// sortKey holds enough of an entry to decide most comparisons, so that only ties load the entry itself.
type sortKey struct {
	words [3]uint64 // the key's prefix, the inverted count, and the 8 bytes of the key after the prefix
	slot  uint64    // refers to the entry, without a hash
}

// sort replaces the shard's hash slots by one slot for each entry, in the order o. It uses keys as scratch space,
// and returns it for the next call.
func (s *shard) sort(o order, keys []sortKey) []sortKey {
	word := func(b []byte) uint64 {
		var first [8]byte
		copy(first[:], b)
		return binary.BigEndian.Uint64(first[:])
	}
	keys = slices.Grow(keys[:0], s.groups)
	for number, chunk := range s.chunks {
		for at := 0; at < len(chunk); {
			e := entryAt(chunk[at:])
			prefix, rest := e.key()[:o.prefix], e.key()[o.prefix:]
			keys = append(keys, sortKey{
				words: [3]uint64{word(prefix), ^e.count(o.by), word(rest)},
				slot:  uint64(number<<chunkBits + at + 1),
			})
			at += len(e)
		}
	}
	slices.SortFunc(keys, func(a, b sortKey) int {
		for i := range a.words {
			if a.words[i] != b.words[i] {
				return cmp.Compare(a.words[i], b.words[i])
			}
		}
		return o.compare(s.entry(a.slot), s.entry(b.slot))
	})
	s.slots = s.slots[:0]
	for _, k := range keys {
		s.slots = append(s.slots, k.slot)
	}
	return keys
}

// merged yields the entries of all shards in the order o, into which each shard must have been sorted.
func (t *Table) merged(o order) iter.Seq[entry] {
	type cursor struct {
		entry
		shard *shard
		at    int
	}
	return func(yield func(entry) bool) {
		var next []cursor // one for each unfinished shard, in reverse order, so that the next entry is last
		insert := func(s *shard, at int) {
			if ahead := at + 2; ahead < len(s.slots) {
				position := uint32(s.slots[ahead]) - 1
				prefetch.Load(s.chunks[position>>chunkBits][position&(1<<chunkBits-1):][:entryHeader])
			}
			if at < len(s.slots) {
				e := s.entry(s.slots[at])
				i, _ := slices.BinarySearchFunc(next, e, func(c cursor, e entry) int { return o.compare(e, c.entry) })
				next = slices.Insert(next, i, cursor{e, s, at})
			}
		}
		for i := range t.shards {
			insert(&t.shards[i], 0)
		}
		for len(next) > 0 && yield(next[len(next)-1].entry) {
			c := next[len(next)-1]
			next = next[:len(next)-1]
			insert(c.shard, c.at+1)
		}
	}
}
