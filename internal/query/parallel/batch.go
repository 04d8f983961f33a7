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
	templates                    ipfix.TemplateCache[*boundTemplate] // see prepareSet
	// wholeViewer is for the few templates of which the selector needs more. It was made from wholeViewerOf.
	wholeViewer, wholeViewerOf *view.Viewer

	// The current record:
	record ipfix.Record
	view   *view.Flow // nil until the worker asks for it
	offset int64      // of its message in the file
}

// boundTemplate is what a batch knows of a template.
type boundTemplate struct {
	filter *filter.Bound // nil if it takes a view to test the template's records
	traits selector.Traits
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
	var viewer *view.Viewer // for the selector, in the current set
	take := func() {
		if wantsAll || b.selector.Passes(r, viewer.View(r)) {
			b.noteDamage(b.lists.Check(r))
			b.view = nil
			b.worker.Take(r, viewOf)
		}
	}
	for i := range b.sets {
		set := &b.sets[i]
		b.offset = set.offset
		var bound *filter.Bound
		bound, viewer = b.prepareSet(set.Template)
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

// prepareSet returns the filter compiled to the offsets of t's fields, which tests records without a view, and the
// selector's viewer for them. The filter is nil if there is none, or if the selector has to see each record.
func (b *batch) prepareSet(t *ipfix.Template) (*filter.Bound, *view.Viewer) {
	if b.selector.Filter == nil {
		return nil, b.selectorViewer
	}
	bound, found := b.templates.GetForSet(t)
	if !found {
		bound = &boundTemplate{traits: selector.TraitsOf(t, b.selectorViewer)}
		offsets, ok := view.TupleOffsets(t)
		if testsReplies := b.selector.EachWay && bound.traits.Replies; ok && !testsReplies { // their tuple is reversed
			bound.filter = b.selector.Filter.Bind(offsets)
		}
		b.templates.Put(t, bound)
	}
	if bound.traits == (selector.Traits{}) || !b.selector.NeedsWholeView(bound.traits) {
		if b.selector.Coverage.NeedsFlows() {
			return nil, b.selectorViewer
		}
		return bound.filter, b.selectorViewer
	}
	if b.wholeViewerOf != b.selectorViewer { // each file has its own
		b.wholeViewerOf = b.selectorViewer
		b.wholeViewer = b.selectorViewer.Narrow(b.selector.Parts() | selector.WholeParts)
	}
	return nil, b.wholeViewer
}

// noteDamage keeps err, unless it is nil, with the place of the current record.
func (b *batch) noteDamage(err error) {
	if err != nil {
		b.damage = append(b.damage, &filereader.Damage{Offset: b.offset, Cause: err})
	}
}
