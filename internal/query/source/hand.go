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
	buffer       []byte   // that the sets lie in
	bounds       [7]bound // by id, ahead of the map
	allBounds    map[*ipfix.Template]*filter.Bound
	damages      []error

	record ipfix.Record
	view   *view.Flow
	offset int64
}

// bound is the filter for one template, or nil if it needs a view.
type bound struct {
	template *ipfix.Template
	*filter.Bound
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
	b := &h.bounds[t.ID%7]
	if b.template != t {
		known, ok := h.allBounds[t]
		if !ok {
			if h.allBounds == nil || len(h.allBounds) > 256 {
				h.allBounds = map[*ipfix.Template]*filter.Bound{}
			}
			if places, ok := view.TupleOffsets(t); ok && (!h.sieve.EachWay || !h.narrow.HasReplies(t)) {
				known = h.sieve.Filter.Bind(places)
			}
			h.allBounds[t] = known
		}
		*b = bound{t, known}
	}
	return b.Bound
}

func (h *hand) note(err error) {
	if err != nil {
		h.damages = append(h.damages, &filereader.Damage{Offset: h.offset, Cause: err})
	}
}
