// Package view is the one reading of a record. Whatever exporter wrote it, this
// package says when its flow began and ended, who talked, how much, and at what
// sampling rate. It also knows which options records that reading rests on.
package view

import (
	"math"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Flow is what a data record of any exporter says about its flow. What it
// doesn't say is zero.
type Flow struct {
	flow.Packet // Key, Deep, TCPFlags and MACs are set
	Has         Presence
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
	// Name is the server's, the DNS question's or the HTTP host's, as the record has it.
	Name []byte
	// PrefixLengths are by flow.Side. They are set if the record has both prefixes too.
	PrefixLengths [flow.Sides]uint8
	// identity tells the flow from others, if it has running totals.
	identity uint64
	totals   Presence    // the counters that are running totals
	reply    *replyFacts // nil unless the record has any
}

// Presence is a set of things that a record may say.
type Presence uint32

// What a record may say, where a zero value doesn't tell.
const (
	HasSrc Presence = 1 << iota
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
	// HasTemplateRate says that the sampling rate was told for the record's template id.
	HasTemplateRate
	hasIdentity
	hasSrcPrefix
	hasDstPrefix
	hasSrcLength
	hasDstLength

	hasPrefixes = hasSrcPrefix | hasDstPrefix | hasSrcLength | hasDstLength
)

// HasAll reports whether the record has all of some facts.
func (v *Flow) HasAll(facts Presence) bool { return v.Has&facts == facts }

// IsAggregated reports whether the record stands for many flows, and leaves out an address in which they differ.
// It then gives that address as a prefix of length 0 (RFC 7015).
func (v *Flow) IsAggregated() bool {
	return v.HasAll(hasPrefixes|HasSrc|HasDst) && (v.PrefixLengths[flow.Source] == 0 && v.SrcAddr().IsUnspecified() ||
		v.PrefixLengths[flow.Destination] == 0 && v.DstAddr().IsUnspecified())
}

// Lazy returns the view of a record. It is worked out only if someone asks.
type Lazy = func() *Flow

// Parts is a set of things that a view can be narrowed to.
type Parts uint8

// The parts of a Flow.
const (
	Addresses Parts = 1 << iota
	Transport       // the protocol, the ports and the TCP flags
	Counts          // and the sampling rate
	Times
	Labels
	Rest // VLANs, tunnels, interfaces, MAC addresses, the exporter and the name
	All  = 1<<iota - 1
)

// Viewer makes views of the records of one session, which it must see in order,
// options records included. The zero value is ready.
type Viewer struct {
	// OnLimit, which may be nil, hears once that options records are left out.
	OnLimit func(error)
	// Scale multiplies the counts by the sampling rate.
	Scale bool

	*options
	omitted Parts
	layouts ipfix.TemplateCache[*layout]
	context *context // of the latest record
	reading
}

// options is what a Viewer has learnt.
type options struct {
	contexts map[uint32]*context // by domain
	entries  int                 // in all of them
}

// Narrow returns a Viewer that works out only some parts, and goes by what w
// has learnt. It is for flow records, and for another goroutine while w rests.
func (w *Viewer) Narrow(parts Parts) *Viewer {
	if w.options == nil {
		w.options = &options{}
	}
	if parts&Transport != 0 { // ICMP goes by the family
		parts |= Addresses
	}
	return &Viewer{Scale: w.Scale, options: w.options, omitted: All &^ parts}
}

// View returns the view of r, which is valid until the next call.
func (w *Viewer) View(r *ipfix.Record) *Flow {
	l, found := w.layouts.Get(r.Template) // layoutOf is too large to be inlined
	if !found {
		l = w.layoutOf(r.Template)
	}
	v := &w.reading
	if l.isRare || v.wasRare {
		v.rare = rare{}
	}
	egress := v.Egress[:0]
	v.Flow = Flow{}
	v.Egress, v.Has, v.wasRare = egress, l.has, l.isRare
	if l.parts&(Counts|Transport) != 0 {
		v.counts, v.icmp = [counters]uint64{}, 0
	}
	v.takeAll(l, r)
	if r.Template.IsOptions() {
		w.learn(r)
	}
	if v.section != nil {
		v.openSection(l)
	}
	if l.parts&(Transport|Labels|Rest) != 0 {
		v.completeKey(l)
	}
	if l.parts&(Counts|Times|Rest) != 0 {
		w.complete(l, r)
	}
	return &v.Flow
}

// complete adds what rests on the options in force.
func (w *Viewer) complete(l *layout, r *ipfix.Record) {
	v, c := &w.reading, w.contextOf(r.Header.Domain)
	v.Exporter = c.exporter
	if v.Exporter == "" && r.Session != nil {
		v.Exporter = r.Session.Exporter
	}
	if l.parts&Times != 0 {
		v.completeTimes(l, c, r.Header.ExportTime)
	}
	if l.parts&Counts != 0 {
		v.Sampling = c.rate(v, r)
		v.completeCounts(l, w.Scale)
	}
	if v.HasAll(HasTotals) {
		v.identify(l, r)
	}
}

func (w *Viewer) contextOf(domain uint32) *context {
	if w.context == nil || w.context.domain != domain {
		if w.options == nil || w.contexts[domain] == nil {
			return &noContext
		}
		w.context = w.contexts[domain]
	}
	return w.context
}

// Scaled returns a count times a sampling rate.
func Scaled(n uint64, rate float64) uint64 {
	if rate <= 1 {
		return n
	} else if scaled := math.Round(float64(n) * rate); scaled >= math.MaxUint64 {
		return math.MaxUint64
	} else if rate != math.Trunc(rate) {
		return uint64(scaled)
	}
	return n * uint64(rate)
}
