package flowipfix

import (
	"slices"

	"flowprobe/internal/ipfix"
)

// The ids of the options templates.
const (
	samplingTemplate = ipfix.MinTemplateID + iota
	timeWindowTemplate
	interfaceTemplate
)

// Describe writes the options records that a reader needs before any flow.
func (e *Encoder) Describe() {
	// Element 34 on its own is the one form that all common collectors
	// understand, and some drop flows that have no rate.
	ipfix.NewBuilder(samplingTemplate, 1).
		Unsigned(ipfix.ObservationDomainId, uint64(e.cfg.Domain)).
		Unsigned(ipfix.SamplingInterval, uint64(max(e.cfg.Sample, 1))).
		Add(e.Writer)
	e.named = nil
	e.NameInterfaces()
}

// NameInterfaces writes a record for each interface that is new since the last
// call. An interface that was created again has a new index.
func (e *Encoder) NameInterfaces() {
	if e.cfg.Interfaces == nil {
		return
	}
	now := e.cfg.Interfaces()
	for _, in := range now {
		if !slices.Contains(e.named, in) {
			// Collectors expect a name of fixed length. The kernel's limit is 16.
			name := make([]byte, 16)
			copy(name, in.Name)
			ipfix.NewBuilder(interfaceTemplate, 1).Unsigned(ipfix.IngressInterface, uint64(in.Index)).Fixed(ipfix.InterfaceName, name).Add(e.Writer)
		}
	}
	e.named = now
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
