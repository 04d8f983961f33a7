package source

import (
	"flowprobe/internal/filereader"
	"flowprobe/internal/filter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// hand is a worker with its batch.
type hand struct {
	worker       Worker
	sieve        sieve
	narrow, wide *view.Viewer // for the sieve, and for the worker
	ticket       uint64
	sets         []batchedSet
	buffer       []byte                             // that the sets lie in
	bounds       ipfix.TemplateCache[*filter.Bound] // nil for a template that needs a view
	damages      []error

	record ipfix.Record
	view   *view.Flow
	offset int64
}

type batchedSet struct {
	ipfix.DataSet
	offset int64
}

func (h *hand) takeAll() {
	r, selects := &h.record, h.sieve.selects()
	viewOf := func() *view.Flow {
		if h.view == nil {
			h.view = h.sieve.trim(h.wide.View(r))
		}
		return h.view
	}
	take := func() {
		if !selects || h.sieve.passes(r, h.narrow.View(r)) {
			h.note(h.sieve.checkLists(r))
			h.view = nil
			h.worker.Take(r, viewOf)
		}
	}
	for i := range h.sets {
		set := &h.sets[i]
		h.offset = set.offset
		b, length := h.bind(set.Template), set.Shortest()
		if b == nil {
			h.note(set.Walk(r, take))
			continue
		}
		rest := set.Content
		for at := b.Next(rest, length); at >= 0; at = b.Next(rest, length) {
			set.Content, rest = rest[at:at+length], rest[at+length:]
			h.note(set.Walk(r, take))
		}
	}
}

func (h *hand) bind(t *ipfix.Template) *filter.Bound {
	if h.sieve.Filter == nil {
		return nil
	}
	bound, found := h.bounds.Get(t)
	if !found {
		if places, ok := view.TupleOffsets(t); ok && (!h.sieve.EachWay || !h.narrow.HasReplies(t)) {
			bound = h.sieve.Filter.Bind(places)
		}
		h.bounds.Put(t, bound)
	}
	return bound
}

func (h *hand) note(err error) {
	if err != nil {
		h.damages = append(h.damages, &filereader.Damage{Offset: h.offset, Cause: err})
	}
}
