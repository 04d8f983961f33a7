package source

import (
	"fmt"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/anonymize"
)

// stream is the records of one session: a file, or an export in a capture.
type stream struct {
	*reading
	viewer view.Viewer
	record *ipfix.Record
	view   *view.Flow // of record, once it is asked for
	// getView is viewOf, bound once.
	getView view.Lazy
	sieve   sieve
	merging merging
}

func (r *reading) newStream() *stream {
	s := &stream{reading: r, viewer: view.Viewer{OnLimit: r.damage, Scale: r.Scale}}
	s.getView, s.sieve.Source = s.viewOf, r.Source
	return s
}

func (s *stream) viewOf() *view.Flow {
	if s.view == nil {
		s.view = s.viewer.View(s.record)
	}
	return s.view
}

// take selects a record.
func (s *stream) take(record *ipfix.Record) {
	s.record, s.view = record, nil
	switch {
	case s.err != nil:
		return
	case record.Template.IsOptions():
		s.viewOf() // the viewer learns from them
	case !s.isWanted(record):
		return
	}
	if err := s.sieve.checkLists(record); err != nil {
		s.damage(err)
	}
	if s.Merge {
		s.merger.take(s, record)
	} else {
		s.pass(record)
	}
}

func (s *stream) isWanted(flow *ipfix.Record) bool {
	if s.Totals != nil {
		s.Totals.Reduce(s.viewOf())
	}
	if !s.selects() {
		return true
	}
	passes := s.sieve.passes(flow, s.viewOf())
	s.view = s.sieve.trim(s.view)
	return passes
}

// pass gives a record to the user, with the view of the one that was taken last.
func (s *stream) pass(record *ipfix.Record) {
	if s.Anonymize == nil {
		s.deliver(record, s.getView)
		return
	}
	if s.merger.anonymizer == nil {
		s.merger.anonymizer = anonymize.New(s.Anonymize)
	}
	if err := s.merger.anonymizer.Take(record, s.getView, s.deliver); err != nil {
		s.damage(fmt.Errorf("a record cannot be anonymized, and is left out: %w", err))
	}
}

func (s *stream) deliver(record *ipfix.Record, viewOf view.Lazy) {
	if s.err != nil {
		return
	}
	if err := s.OnRecord(record, viewOf); err != nil {
		s.err = stopError{err}
	}
}
