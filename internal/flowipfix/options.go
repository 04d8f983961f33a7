package flowipfix

import "flowprobe/internal/ipfix"

// The ids of the options templates.
const (
	samplingTemplate = ipfix.MinTemplateID + iota
	timeWindowTemplate
)

// Describe writes the options records that a reader needs before any flow.
func (e *Encoder) Describe() {
	// Element 34 on its own is the one form that all common collectors
	// understand, and some drop flows that have no rate.
	ipfix.NewBuilder(samplingTemplate, 1).
		Unsigned(ipfix.ObservationDomainId, uint64(e.cfg.Domain)).
		Unsigned(ipfix.SamplingInterval, uint64(max(e.cfg.Sample, 1))).
		Add(e.Writer)
}

// TimeWindow writes the file time window record (RFC 5655, 8.1.2) for all
// flows so far. If there were none, the window is the instant now.
func (e *Encoder) TimeWindow(now int64) {
	start, end := e.start, e.end
	if start > end {
		start, end = now, now
	}
	first, last := ipfix.MinFlowStartMilliseconds, ipfix.MaxFlowEndMilliseconds
	if e.cfg.Nanoseconds {
		first, last = ipfix.MinFlowStartNanoseconds, ipfix.MaxFlowEndNanoseconds
	}
	ipfix.NewBuilder(timeWindowTemplate, 1).
		Unsigned(ipfix.SessionScope, 0).
		Unsigned(first, e.cfg.precision().time(start)).
		Unsigned(last, e.cfg.precision().time(end)).
		Add(e.Writer)
}
