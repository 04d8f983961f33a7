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

// The metrics.
const (
	Flows Metric = iota
	Packets
	Octets
	metrics
)

// MetricNames are their names.
var MetricNames = []string{"flows", "packets", "octets"}

// Of returns a tally's count.
func (m Metric) Of(t flow.Tally) uint64 { return [...]uint64{t.Records, t.Packets, t.Octets}[m] }

// order ranks by the first bytes of the key, up to eight, then by a metric from the top, and then by the key.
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

// Top yields the n greatest groups, or all for 0. Nothing may be added meanwhile.
func (t *Table) Top(n int, by Metric) iter.Seq2[[]byte, flow.Tally] {
	if n == 0 || n > 1<<16 {
		return t.TopOfEach(0, n, by)
	}
	o := order{by: by}
	var best []entry
	var last entry // of the n best, when they were last sorted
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

// TopOfEach is Top for each value of the keys' first bytes, in their order. It
// sorts the slots in place, so nothing can be added afterwards.
func (t *Table) TopOfEach(prefix, n int, by Metric) iter.Seq2[[]byte, flow.Tally] {
	o := order{prefix, by}
	return func(yield func([]byte, flow.Tally) bool) {
		var sorting sync.WaitGroup
		workers := min(runtime.GOMAXPROCS(0), 4) // each has a copy of a shard's leading bytes
		for first := range workers {
			sorting.Go(func() {
				var leads []lead
				for i := first; i < shards; i += workers {
					leads = t.shards[i].sort(o, leads)
				}
			})
		}
		sorting.Wait()
		var part []byte
		var rank int
		for e := range t.merged(o) {
			if string(e.key()[:prefix]) != string(part) {
				part, rank = e.key()[:prefix], 0
			}
			rank++
			if (n == 0 || rank <= n) && !yield(e.key(), e.tally()) {
				return
			}
		}
	}
}

// lead is a copy of what mostly decides an entry's rank, so that only ties reach for the entry.
type lead struct {
	words [3]uint64
	place uint64
}

// sort leaves the places of the entries in the slots, in order. It returns leads to be used again.
func (s *shard) sort(o order, leads []lead) []lead {
	word := func(b []byte) uint64 {
		var first [8]byte
		copy(first[:], b)
		return binary.BigEndian.Uint64(first[:])
	}
	leads = slices.Grow(leads[:0], s.groups)
	for number, chunk := range s.chunks {
		for at := 0; at < len(chunk); {
			e := entryAt(chunk[at:])
			leads = append(leads, lead{[3]uint64{word(e.key()[:o.prefix]), ^e.count(o.by), word(e.key()[o.prefix:])}, uint64(number<<chunkBits + at + 1)})
			at += len(e)
		}
	}
	slices.SortFunc(leads, func(a, b lead) int {
		for i := range a.words {
			if a.words[i] != b.words[i] {
				return cmp.Compare(a.words[i], b.words[i])
			}
		}
		return o.compare(s.entry(a.place), s.entry(b.place))
	})
	s.slots = s.slots[:0]
	for _, l := range leads {
		s.slots = append(s.slots, l.place)
	}
	return leads
}

// merged yields the entries of the sorted shards.
func (t *Table) merged(o order) iter.Seq[entry] {
	type cursor struct {
		entry
		shard *shard
		at    int
	}
	return func(yield func(entry) bool) {
		var next []cursor // the first comes last
		insert := func(s *shard, at int) {
			if ahead := at + 2; ahead < len(s.slots) {
				place := uint32(s.slots[ahead]) - 1
				prefetch.Load(s.chunks[place>>chunkBits][place&(1<<chunkBits-1):][:entryHeader])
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
