package view

import (
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Flow is a view: what a data record of any exporter says about its flow. What the record doesn't say is zero.
type Flow struct {
	flow.Packet // only its Key, Deep, TCPFlags and MACs are set
	Has         Presence
	// A record with one of the two times and no duration has that time as both.
	Start, End                    time.Time
	Duration                      time.Duration
	Packets, Octets               uint64
	ReversePackets, ReverseOctets uint64
	// Egress has the egress interfaces. EgressSemantic is set if they came in a list.
	Egress         []uint32
	EgressSemantic ipfix.Semantic
	// Sampling is how many packets there were for each that was counted, or 0 if no rate is known.
	Sampling float64
	// Exporter is the address or the host name of the exporter that wrote the record.
	Exporter string
	// Name is the TLS server name or else the DNS question or the HTTP host. It points into the record.
	Name []byte
	// PrefixLengths are indexed by flow.Side. They are set only if the record has both lengths and both prefixes.
	PrefixLengths [flow.Sides]uint8
	Event         Event
	NAT           *Translation // nil unless the record has anything of a translation
	// IsReply says that the view is the reverse direction of its record, as Reply makes it.
	IsReply   bool
	direction direction // of a reply; see Adjust
	isScaled  bool      // the counts are multiplied by Sampling

	// identity tells the flow from others: a hash if it has running totals, and the flowId in a connection's report.
	identity uint64
	// reportedStart is the start in a connection's report, as a time or an uptime in milliseconds; 0 if it has none.
	reportedStart uint64
	totals        Presence       // the counters that Totals reduces
	reverse       *reverseFields // nil unless the record has any
	stated        *statedTimes   // nil unless the record has a false time
}

// Presence is a set of things that a record may say.
type Presence uint32

// What a record may say, where a zero value doesn't tell. The code shifts these bits by an index, so the order matters:
// a source's bit precedes the destination's, a start's the end's, and the counters go by their quantity.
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
	// HasTotals says that the counters run from the flow's start, so that other records may repeat them.
	HasTotals
	// HasEnded says that no record of the flow will follow.
	HasEnded
	// HasRelativeStart and HasRelativeEnd say that the time was worked out from an uptime or from the export time.
	HasRelativeStart
	HasRelativeEnd
	// HasTemplateRate says that the sampling rate is the one that an options record gave for the template id.
	HasTemplateRate
	// HasFalseTime says that a time of the record cannot be true, so Start and End are estimates: the record's
	// other time, or else its export time. StatedTimes has what the record says.
	HasFalseTime
	// HasUnknownRate says that the flow was sampled, by a method that gives no rate.
	HasUnknownRate
	// hasIdentity says that the record has a start or a flowId, by which Totals can know its flow again.
	hasIdentity
	// isConnectionReport says that the record is a firewall's update or teardown with connectionCounters.
	isConnectionReport
	hasSrcPrefix
	hasDstPrefix
	hasSrcLength
	hasDstLength

	hasPrefixes = hasSrcPrefix | hasDstPrefix | hasSrcLength | hasDstLength
)

// HasAll reports whether the record has all of the given facts.
func (v *Flow) HasAll(facts Presence) bool { return v.Has&facts == facts }

// IsAggregated reports whether the record stands for many flows, and leaves out an address in which they differ.
// It then gives that address as a prefix of length 0 (RFC 7015).
func (v *Flow) IsAggregated() bool {
	if !v.HasAll(hasPrefixes | HasSrc | HasDst) {
		return false
	}
	return v.PrefixLengths[flow.Source] == 0 && v.SrcAddr().IsUnspecified() ||
		v.PrefixLengths[flow.Destination] == 0 && v.DstAddr().IsUnspecified()
}

// setPresence adds facts to v.Has, or removes them.
func (v *Flow) setPresence(facts Presence, has bool) {
	v.Has &^= facts
	if has {
		v.Has |= facts
	}
}
