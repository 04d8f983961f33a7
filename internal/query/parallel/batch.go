package parallel

import (
	"flowprobe/internal/filereader"
	"flowprobe/internal/filter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/selector"
)

// batch is the data sets that one goroutine has read, with the Worker that gets their records and all that it takes
// to select them. The goroutine fills and empties it again and again. While the pool is drained, another goroutine
// may use the first batch's worker; see Pool.TakeSerially.
type batch struct {
	ticket uint64 // the batch's place in the order of commits
	sets   []batchedSet
	buffer []byte  // the part of the file that the sets lie in
	damage []error // found in the sets, and reported when they are committed

	worker   Worker
	selector selector.Selector
	lists    ipfix.ListChecker
	// Each viewer works out only the parts that its user reads, so a flow that does not pass costs little.
	selectorViewer, workerViewer *view.Viewer
	boundFilters                 ipfix.TemplateCache[*filter.Bound] // see boundFilter

	// The current record:
	record ipfix.Record
	view   *view.Flow // nil until the worker asks for it
	offset int64      // of its message in the file
}

type batchedSet struct {
	ipfix.DataSet
	offset int64 // of its message in the file
}

// process gives the worker each record of the sets that passes the selector.
func (b *batch) process() {
	r := &b.record
	wantsAll := b.selector.WantsAll()
	viewOf := func() *view.Flow {
		if b.view == nil {
			b.view = b.selector.Trim(b.workerViewer.View(r))
		}
		return b.view
	}
	take := func() {
		if wantsAll || b.selector.Passes(r, b.selectorViewer.View(r)) {
			b.noteDamage(b.lists.Check(r))
			b.view = nil
			b.worker.Take(r, viewOf)
		}
	}
	for i := range b.sets {
		set := &b.sets[i]
		b.offset = set.offset
		bound := b.boundFilter(set.Template)
		if bound == nil {
			b.noteDamage(set.Walk(r, take))
			continue
		}
		// The bound filter skips to each matching record, which is then walked as a set of its own.
		rest, length := set.Content, set.Shortest()
		for at := bound.Next(rest, length); at >= 0; at = bound.Next(rest, length) {
			set.Content, rest = rest[at:at+length], rest[at+length:]
			b.noteDamage(set.Walk(r, take))
		}
	}
}

// boundFilter returns the filter compiled to the offsets of t's fields, which tests records without a view.
// It returns nil if there is no filter, or if it takes a view to test t's records.
func (b *batch) boundFilter(t *ipfix.Template) *filter.Bound {
	if b.selector.Filter == nil || b.selector.Coverage.NeedsFlows() {
		return nil
	}
	bound, found := b.boundFilters.GetForSet(t)
	if !found {
		offsets, ok := view.TupleOffsets(t)
		testsReplies := b.selector.EachWay && b.selectorViewer.HasReplies(t) // their tuple is reversed
		if ok && !testsReplies {
			bound = b.selector.Filter.Bind(offsets)
		}
		b.boundFilters.Put(t, bound)
	}
	return bound
}

// noteDamage keeps err, unless it is nil, with the place of the current record.
func (b *batch) noteDamage(err error) {
	if err != nil {
		b.damage = append(b.damage, &filereader.Damage{Offset: b.offset, Cause: err})
	}
}
