package group

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"math"
	"runtime"
	"slices"
	"sync"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

// Metric is a figure to rank by: one of the three counts, or a cell.
type Metric int

// The metrics, in the order in which a Group stores them.
const (
	Flows Metric = iota
	Packets
	Octets
	// FirstCell ranks by the result of a group's first cell, FirstCell+1 by that of the second, and so on.
	FirstCell
)

// MetricNames has the name of each of the three counts, as the user types it.
var MetricNames = []string{"flows", "packets", "octets"}

// Of returns the count that m, which must not be a cell, selects from a tally.
func (m Metric) Of(t flow.Tally) uint64 { return [...]uint64{t.Records, t.Packets, t.Octets}[m] }

// order sorts groups by a metric in descending order, and then by their keys. Empty cells come last.
type order struct {
	by  Metric
	ops []Op
}

func (o order) compare(a, b Group) int {
	var c int
	if o.by < FirstCell {
		c = cmp.Compare(b.count(o.by), a.count(o.by))
	} else {
		c = o.result(b).compare(o.result(a))
	}
	if c != 0 {
		return c
	}
	return bytes.Compare(a.Key(), b.Key())
}

// result returns the result of the cell that ranks g, or the least Number if the cell is empty.
func (o order) result(g Group) Number {
	cell := int(o.by - FirstCell)
	if n, ok := o.ops[cell].Result(g.Cell(cell)); ok {
		return n
	}
	return Number{high: math.MinInt64}
}

// maxSelected is the most groups that are picked out without sorting all.
const maxSelected = 1 << 16

// best returns the first n of the groups, in order.
func (o order) best(n int, groups iter.Seq[Group]) (best []Group) {
	var last Group // the nth best as of the last sort; only a better group can matter
	for g := range groups {
		if last == nil || o.compare(g, last) < 0 {
			best = append(best, g)
		}
		if len(best) > 2*n+64 {
			slices.SortFunc(best, o.compare)
			best, last = best[:n], best[n-1]
		}
	}
	slices.SortFunc(best, o.compare)
	return best[:min(n, len(best))]
}

// Top returns the n greatest groups of a Table without partitions, in descending order, or all of them if n is 0. The
// groups point into the Table. It may overwrite the hash slots with the sorted order, so nothing can be added
// afterwards.
func (t *Table) Top(n int, by Metric) iter.Seq[Group] {
	o := order{by, t.Ops}
	if n > 0 && n <= maxSelected {
		return slices.Values(o.best(n, t.all))
	}
	return func(yield func(Group) bool) {
		var sorting sync.WaitGroup
		workers := min(runtime.GOMAXPROCS(0), 4) // few, since each needs memory for a shard's sort keys
		for first := range workers {
			sorting.Go(func() {
				var keys []sortKey
				for i := first; i < shardCount; i += workers {
					keys = t.shards[i].sort(o, 0, keys)
				}
			})
		}
		sorting.Wait()
		rank := 0
		for g := range t.merged(o) {
			if rank++; !yield(g) || rank == n {
				return
			}
		}
	}
}

// sortKey holds enough of a group to decide most comparisons, so that only ties load the group itself.
type sortKey struct {
	words [2]uint64
	slot  uint64 // refers to the group, without a hash
}

// words returns two numbers that sort as g does, unless they are equal. The keys of all groups have the same first
// commonBytes.
func (o order) words(g Group, commonBytes int) [2]uint64 {
	if o.by >= FirstCell {
		n := o.result(g)
		return [2]uint64{^(uint64(n.high) ^ 1<<63), ^n.low}
	}
	var first [8]byte
	copy(first[:], g.Key()[commonBytes:])
	return [2]uint64{^g.count(o.by), binary.BigEndian.Uint64(first[:])}
}

// sort replaces the shard's hash slots by one slot for each group, in the order o. It uses keys as scratch space,
// and returns it for the next call.
func (s *shard) sort(o order, commonBytes int, keys []sortKey) []sortKey {
	keys = slices.Grow(keys[:0], s.groups)
	for position, g := range s.positioned {
		keys = append(keys, sortKey{o.words(g, commonBytes), uint64(position + 1)})
	}
	slices.SortFunc(keys, func(a, b sortKey) int {
		for i := range a.words {
			if a.words[i] != b.words[i] {
				return cmp.Compare(a.words[i], b.words[i])
			}
		}
		return o.compare(s.group(a.slot), s.group(b.slot))
	})
	s.slots = s.slots[:0]
	for _, k := range keys {
		s.slots = append(s.slots, k.slot)
	}
	return keys
}

// merged yields the groups of all shards in the order o, into which each shard must have been sorted.
func (t *Table) merged(o order) iter.Seq[Group] {
	type cursor struct {
		group Group
		shard *shard
		at    int
	}
	return func(yield func(Group) bool) {
		var next []cursor // one for each unfinished shard, in reverse order, so that the next group is last
		insert := func(s *shard, at int) {
			if ahead := at + 2; ahead < len(s.slots) {
				position := uint32(s.slots[ahead]) - 1
				prefetch.Load(s.chunks[position>>chunkBits][position&(1<<chunkBits-1):][:groupHeader])
			}
			if at < len(s.slots) {
				g := s.group(s.slots[at])
				i, _ := slices.BinarySearchFunc(next, g, func(c cursor, g Group) int { return o.compare(g, c.group) })
				next = slices.Insert(next, i, cursor{g, s, at})
			}
		}
		for i := range t.shards {
			insert(&t.shards[i], 0)
		}
		for len(next) > 0 && yield(next[len(next)-1].group) {
			c := next[len(next)-1]
			next = next[:len(next)-1]
			insert(c.shard, c.at+1)
		}
	}
}
