package source

// This file takes each record from the decoder through the other stages.

import (
	"fmt"
	"io"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/anonymize"
	"flowprobe/internal/query/decode"
	"flowprobe/internal/query/merge"
	"flowprobe/internal/query/parallel"
	"flowprobe/internal/query/selector"
)

// file is the state of reading one file.
type file struct {
	*Source
	path      string
	decoder   decode.Decoder
	stopCause error // a stopError, once OnRecord or a worker has failed; no record is passed on after that
}

func (f *file) reportDamage(err error) { f.OnDamage(f.path, err) }

// stop ends the reading of the file. The first cause counts.
func (f *file) stop(cause error) {
	if f.stopCause == nil {
		f.stopCause = stopError{cause}
	}
}

// session is the state of the stages for one IPFIX session: a file, or an export in a capture.
type session struct {
	*file
	viewer     view.Viewer
	selector   selector.Selector
	lists      ipfix.ListChecker
	mergeInput merge.Input
	processes  view.Processes
	rates      rateWatch

	record   *ipfix.Record // the latest that the decoder has passed on
	view     *view.Flow    // of record; nil until it is asked for
	lazyView view.Lazy     // the method value of currentView, made once since that allocates
}

func (f *file) newSession() decode.Receiver {
	s := &session{file: f, viewer: view.Viewer{OnLimit: f.reportDamage, Scale: f.Scale}}
	s.viewer.Given = f.Sampling.Given
	s.viewer.FeedsTotals = f.Totals != nil
	s.selector.Criteria = f.Criteria()
	s.mergeInput = merge.Input{Viewer: &s.viewer, Elements: &f.Elements, OnRecord: s.pass, OnDamage: f.reportDamage}
	s.lazyView = s.currentView
	receiver := decode.Receiver{OnRecord: s.take}
	if f.pool != nil {
		receiver.ReadIPFIX = s.readInParallel
	}
	return receiver
}

func (s *session) readInParallel(reader *filereader.Reader, content io.Reader) error {
	return s.pool.Read(parallel.File{Viewer: &s.viewer, OnDamage: s.reportDamage, OnStop: s.stop}, reader, content)
}

func (s *session) currentView() *view.Flow {
	if s.view == nil {
		s.view = s.viewer.View(s.record)
	}
	return s.view
}

// take gets each record from the decoder, and passes it on if it is wanted.
func (s *session) take(r *ipfix.Record) {
	s.record, s.view = r, nil
	switch {
	case s.stopCause != nil:
		return
	case r.Template.IsOptions():
		s.currentView() // the viewer learns from options records, so it must see each
	case !s.selectFlow(r):
		return
	}
	if err := s.lists.Check(r); err != nil {
		s.reportDamage(err)
	}
	if !s.Merge {
		s.pass(r)
	} else if !view.IsBoundary(r) {
		s.merger.Take(&s.mergeInput, r)
	}
}

// selectFlow reports whether the current record, a flow, is wanted. It takes out of the view the counts that earlier
// records have reported, and a direction that is not wanted.
func (s *session) selectFlow(r *ipfix.Record) bool {
	if s.Totals != nil {
		s.Totals.Reduce(s.currentView())
	}
	if s.selector.WantsAll() {
		return true
	}
	passes := s.selector.Passes(r, s.currentView())
	s.view = s.selector.Trim(s.view)
	return passes
}

// pass sees that r keeps its sampling rate, anonymizes it if that is asked for, and delivers it. The view that goes
// with it is that of the record that was taken last, which is another record if the merger has held r back or has made
// r itself.
func (s *session) pass(r *ipfix.Record) {
	if s.watchesRates() && !r.Template.IsOptions() {
		s.rates.see(s.Source, s.currentView())
	}
	if s.Merge {
		if boundary := s.rateKeeper.Boundary(r, &s.viewer, &s.processes); boundary != nil {
			s.pass(boundary)
		}
		var err error
		if r, err = s.rateKeeper.Keep(r, s.lazyView, &s.viewer); err != nil {
			s.reportDamage(err)
		}
	}
	if s.Anonymize == nil {
		s.deliver(r, s.lazyView)
		return
	}
	if s.anonymizer == nil {
		s.anonymizer = anonymize.New(s.Anonymize)
	}
	if err := s.anonymizer.Take(r, s.lazyView, s.deliver); err != nil {
		s.reportDamage(fmt.Errorf("a record cannot be anonymized, and is left out: %w", err))
	}
}

// deliver gives r to the command, unless that has failed before.
func (s *session) deliver(r *ipfix.Record, viewOf view.Lazy) {
	if s.stopCause != nil {
		return
	}
	if err := s.OnRecord(r, viewOf); err != nil {
		s.stopCause = stopError{err}
	}
}
