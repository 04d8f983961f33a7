// Package view is the one reading of a record. Whatever exporter wrote it, this
// package says when its flow began and ended, who talked, how much, and at what
// sampling rate. It also knows which options records that reading rests on.
package view

import (
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Flow is what a data record of any exporter says about its flow. What it
// doesn't say is zero.
type Flow struct {
	flow.Packet // Key, Deep, TCPFlags and MACs are set
	Has         Facts
	// A record with one of the two times and no duration has it as both.
	Start, End                    time.Time
	Duration                      time.Duration
	Packets, Octets               uint64
	ReversePackets, ReverseOctets uint64
	Egress                        []uint32
	EgressSemantic                ipfix.Semantic
	// Sampling is how many packets there were for each that was counted.
	Sampling float64
	// Exporter is the address or the host's name of who wrote the record.
	Exporter string
	Domain   uint32
	// identity tells the flow from others of its key: its id, or else the uptime of its start.
	identity uint64
	totals   Facts // the counters that are running totals
}

// Facts is a set of things that a record may say.
type Facts uint32

// What a record may say, where a zero value doesn't tell.
const (
	HasSrc Facts = 1 << iota
	HasDst
	HasProtocol
	HasSrcPort
	HasDstPort
	HasICMPType
	HasFlags
	HasIngress
	HasSrcMAC
	HasDstMAC
	HasDuration
	HasPackets
	HasOctets
	HasReversePackets
	HasReverseOctets
	// HasTotals says that the counters run from the flow's start, so that a later record may repeat them.
	HasTotals
	// HasEnded says that no record of the flow will follow.
	HasEnded
	// HasRelativeStart and HasRelativeEnd say that the record's own fields don't give the time of day.
	HasRelativeStart
	HasRelativeEnd
	hasIdentity
)

// Says reports whether the record has all of some facts.
func (v *Flow) Says(facts Facts) bool { return v.Has&facts == facts }

// Lazy returns the view of a record. It is worked out only if someone asks.
type Lazy = func() *Flow

// Viewer makes views of the records of one session, which it must see in order,
// options records included. The zero value is ready.
type Viewer struct {
	// OnLimit, which may be nil, hears once that options records are left out.
	OnLimit func(error)

	contexts map[uint32]*context // by domain
	entries  int                 // in all of them
	layouts  map[*ipfix.Template]*layout
	layout   *layout // the latest
	reading
}

// View returns the view of r, which is valid until the next call.
func (w *Viewer) View(r *ipfix.Record) *Flow {
	l := w.layoutOf(r.Template)
	w.reading = reading{Flow: Flow{Egress: w.Egress[:0], Domain: r.Header.Domain, Has: l.has}}
	for _, s := range l.steps {
		w.take(s.role, s.detail, r.Values[s.field])
	}
	if r.Template.IsOptions() {
		w.learn(r)
	}
	c := w.contexts[r.Header.Domain]
	if c == nil {
		c = &noContext
	}
	if w.section != nil {
		w.openSection(l)
	}
	w.completeKey()
	w.completeCounts(l)
	w.completeTimes(c, r.Header.ExportTime)
	w.Sampling = c.rate(&w.reading)
	w.Exporter = c.exporter
	if w.Exporter == "" && r.Session != nil {
		w.Exporter = r.Session.Exporter
	}
	return &w.Flow
}
