package group

// This file lets a Table hold any number of groups exactly, if their keys fall into partitions of a bounded size.
//
// A shard that is full sorts its groups by partition, writes them to the Scratch as a run, and starts afresh. At the
// end, the runs are merged, and the groups of one partition after another are added up again. So the order in which
// the flows came does not matter.

import (
	"cmp"
	"container/heap"
	"hash/maphash"
	"iter"
	"slices"

	"flowprobe/internal/ipfix"
)

const (
	// SpillBytes is how many bytes of groups a partitioned Table holds in memory while it is filled.
	SpillBytes = 64 << 20
	// MaxPartitionBytes is the most bytes of a key that can name its partition.
	MaxPartitionBytes = 5
	// positionBits is enough for the position of a group in a shard that spills in time.
	positionBits = 64 - 8*MaxPartitionBytes
	// mergeBuffers is the memory for reading all runs side by side.
	mergeBuffers = 16 << 20
)

func (t *Table) partitionOf(g Group) uint64 {
	return ipfix.Unsigned(g[groupHeader:][:t.PartitionBytes])
}

// mustSpill reports whether a shard of a partitioned Table is full.
func (t *Table) mustSpill(s *shard) bool {
	return s.bytes > min(cmp.Or(t.Memory, SpillBytes), SpillBytes)/shardCount
}

// drain empties a shard, and returns its groups in the order of their partitions.
func (t *Table) drain(s *shard) []byte {
	places := make([]uint64, 0, s.groups)
	size := 0
	for position, g := range s.positioned {
		places = append(places, t.partitionOf(g)<<positionBits|uint64(position))
		size += len(g)
	}
	slices.Sort(places)
	sorted := make([]byte, 0, size)
	for _, place := range places {
		sorted = append(sorted, s.group(place&(1<<positionBits-1)+1)...)
	}
	s.reset()
	return sorted
}

// Partition is the groups whose keys have the same first Table.PartitionBytes.
type Partition struct {
	table *Table
	shard shard
	keys  []sortKey // scratch space
}

// All yields the groups in no particular order.
func (p *Partition) All(yield func(Group) bool) { p.shard.all(yield) }

// Top is Table.Top for the partition. It may be called only once.
func (p *Partition) Top(n int, by Metric) iter.Seq[Group] {
	o := order{by, p.table.Ops}
	if p.shard.groups == 1 {
		return p.All
	}
	if n > 0 && n <= maxSelected {
		return slices.Values(o.best(n, p.All))
	}
	return func(yield func(Group) bool) {
		p.keys = p.shard.sort(o, p.table.PartitionBytes, p.keys)
		for _, slot := range p.shard.slots[:min(cmp.Or(n, p.shard.groups), p.shard.groups)] {
			if !yield(p.shard.group(slot)) {
				return
			}
		}
	}
}

// Partitions yields the partitions in ascending order, each valid until the next. It empties the Table, so it may be
// called only once. If one partition is over the Table's limits, its small groups are evicted.
func (t *Table) Partitions(yield func(*Partition) bool) {
	cursors := t.openRuns()
	p := &Partition{table: t}
	for len(cursors) > 0 {
		for current := cursors[0].partition; len(cursors) > 0 && cursors[0].partition == current; {
			c := &cursors[0]
			p.shard.add(uint32(maphash.Bytes(seed, c.group.Key())), c.group, t.Ops, true)
			if p.shard.groups > cmp.Or(t.Limit, MaxGroups) || p.shard.bytes > maxBytes {
				p.shard.evictSmall(t.Ops)
			}
			if !c.next() {
				heap.Pop(&cursors)
			} else if c.partition = t.partitionOf(c.group); c.partition != current {
				heap.Fix(&cursors, 0)
			}
		}
		t.undercount = greatestOf(t.undercount, p.shard.undercount)
		if !yield(p) {
			return
		}
		p.shard.reset()
	}
}

// openRuns empties the shards, and returns a cursor at the first group of each run.
func (t *Table) openRuns() (cursors cursorHeap) {
	var runs []run
	for i := range t.shards {
		s := &t.shards[i]
		runs = append(append(runs, s.spilled...), runInMemory(t.drain(s)))
		s.spilled, s.slots, s.chunks = nil, nil, nil
	}
	bufferSize := min(max(mergeBuffers/len(runs), 512), 1<<16)
	for _, r := range runs {
		if reader := t.Scratch.read(r, bufferSize); reader.next() {
			cursors = append(cursors, runCursor{reader, t.partitionOf(reader.group)})
		}
	}
	heap.Init(&cursors)
	return cursors
}

// runCursor is a run that is being merged, with the partition of its current group.
type runCursor struct {
	*runReader
	partition uint64
}

// cursorHeap implements heap.Interface, with the lowest partition first.
type cursorHeap []runCursor

func (h cursorHeap) Len() int           { return len(h) }
func (h cursorHeap) Less(i, j int) bool { return h[i].partition < h[j].partition }
func (h cursorHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *cursorHeap) Push(c any)        { *h = append(*h, c.(runCursor)) }

// Pop drops the last cursor. No caller needs it.
func (h *cursorHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
