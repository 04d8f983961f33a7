package source

// This file watches the sampling rates of the flows that a command gets.

import (
	"maps"
	"slices"
	"sync"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/parallel"
)

// maxSuspects is the most exporters that are reported for each fault of their sampling.
const maxSuspects = 16

// Sampling says how the sampling rates of flows are set and checked. Its functions may be nil. They are called only
// with Source.Scale, one at a time, and once for each exporter, up to 16.
type Sampling struct {
	// Given, which may be nil, outranks the rates that records announce. With Source.Merge, it is written into them.
	Given view.GivenRates
	// OnImplausible is told of an announced rate that fails view.CheckRate.
	OnImplausible func(exporter string, rate float64, likely uint32)
	// OnUnknown is told of flows with view.HasUnknownRate.
	OnUnknown func(exporter string)

	mu                   sync.Mutex
	matched              map[string]bool // the keys of Given that were some flow's exporter
	implausible, unknown []string        // the exporters that were reported
}

// Unmatched returns the exporters of Given that no flow has had so far, sorted.
func (s *Sampling) Unmatched() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	isMatched := func(exporter string) bool { return exporter == "" || s.matched[exporter] }
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.Given)), isMatched)
}

// flowSampling is all that Sampling asks of a flow.
type flowSampling struct {
	exporter  string
	rate      float64
	isUnknown bool
}

func (s *Sampling) check(f flowSampling, isScaled bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Given[f.exporter] > 0 {
		if s.matched == nil {
			s.matched = map[string]bool{}
		}
		s.matched[f.exporter] = true
	}
	if !isScaled || s.Given.Of(f.exporter) > 0 {
		return
	}
	isNew := func(reported *[]string) bool {
		if len(*reported) == maxSuspects || slices.Contains(*reported, f.exporter) {
			return false
		}
		*reported = append(*reported, f.exporter)
		return true
	}
	if isPlausible, likely := view.CheckRate(f.rate); !isPlausible && s.OnImplausible != nil && isNew(&s.implausible) {
		s.OnImplausible(f.exporter, f.rate, likely)
	}
	if f.isUnknown && s.OnUnknown != nil && isNew(&s.unknown) {
		s.OnUnknown(f.exporter)
	}
}

// rateWatch passes one goroutine's flows to Sampling.check, and spares it the lock for most of them.
type rateWatch struct {
	last flowSampling
}

func (s *Source) watchesRates() bool { return s.Scale || s.Sampling.Given != nil }

func (w *rateWatch) see(s *Source, v *view.Flow) {
	f := flowSampling{v.Exporter, v.Sampling, v.HasAll(view.HasUnknownRate)}
	if isPlausible, _ := view.CheckRate(f.rate); isPlausible && !f.isUnknown && s.Sampling.Given == nil {
		return
	}
	if f != w.last {
		w.last = f
		s.Sampling.check(f, s.Scale)
	}
}

// watchingWorker is a worker whose flows are watched.
type watchingWorker struct {
	parallel.Worker
	source *Source
	watch  rateWatch
}

func (w *watchingWorker) Take(r *ipfix.Record, viewOf view.Lazy) {
	if !r.Template.IsOptions() {
		w.watch.see(w.source, viewOf())
	}
	w.Worker.Take(r, viewOf)
}
