package source

import (
	"cmp"
	"fmt"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// stream is the records of one session: a file, or an export in a capture.
type stream struct {
	*reading
	viewer view.Viewer
	record *ipfix.Record
	view   *view.Flow // of record, once it is asked for
	// getView is viewOf, bound once.
	getView view.Lazy
	plain   *ipfix.Template // the latest that has no lists
	merging merging
}

func (r *reading) newStream() *stream {
	s := &stream{reading: r, viewer: view.Viewer{OnLimit: r.damage}}
	s.getView = s.viewOf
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
	case s.Filter != nil && !s.Filter.Match(&s.viewOf().Packet):
		return
	case s.isTimed():
		start, end := s.viewOf().Start, s.viewOf().End
		if exported := time.Unix(int64(record.Header.ExportTime), 0); !s.overlaps(cmp.Or(start, exported), cmp.Or(end, exported)) {
			return
		}
	}
	s.checkLists(record)
	if s.Merge {
		s.merger.take(s, record)
	} else {
		s.pass(record)
	}
}

// pass gives a record to the user, with the view of the one that was taken last.
func (s *stream) pass(record *ipfix.Record) {
	if s.err != nil {
		return
	}
	if err := s.OnRecord(record, s.getView); err != nil {
		s.err = stopError{err}
	}
}

func (s *stream) checkLists(record *ipfix.Record) {
	if record.Template == s.plain {
		return
	} else if !record.MayRefer() {
		s.plain = record.Template
		return
	}
	for reference := range record.References {
		if reference.Template == nil {
			s.damage(fmt.Errorf("a list in a record of template %d needs template %d, which is not defined before it", record.Template.ID, ipfix.Unsigned(reference.ID)))
			return
		}
	}
}
