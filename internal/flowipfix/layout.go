// Package flowipfix encodes flow records as IPFIX. It defines the probe's templates and options records.
//
// A record's layout (layout.go) says which optional parts it has. The layout selects rows of the table of field
// groups (fields.go), and the record's application metadata selects rows of a second table (metadata.go). The
// template and the encoding both follow from those rows (format.go). templateid.go assigns the ids.
//
// The choices follow what common collectors understand: counters in elements 1
// and 2 at full size, millisecond times, TCP flags in one octet, a protocol
// and ports in every template, and plain elements beside each list.
package flowipfix

import (
	"encoding/binary"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

var be = binary.BigEndian

// layout says which optional parts a record has, apart from application metadata.
type layout uint32

// The bits of a layout. Template ids depend on their positions, so a new bit goes last.
const (
	hasIPv6 layout = 1 << iota
	hasICMP
	hasMACs
	vlanUnit // two bits: the number of VLAN ids
	_
	labelUnit // two bits: the number of MPLS labels, up to flow.TopLabels
	_
	tunnelUnit // two bits: which element has the tunnel id
	_
	hasReverse
	hasNanos
	hasEgress
	isAggregated // never set together with hasReverse
)

// The values of a layout's two tunnel bits.
const (
	inGREKey = iota + 1
	inSegmentID
	inTEID
)

var tunnelLayouts = [...]layout{
	flow.GREKey:        inGREKey * tunnelUnit,
	flow.VNI:           inSegmentID * tunnelUnit,
	flow.ERSPANSession: inSegmentID * tunnelUnit,
	flow.TEID:          inTEID * tunnelUnit,
}

func (l layout) has(part layout) bool { return l&part != 0 }
func (l layout) vlans() int           { return int(l / vlanUnit & 3) }
func (l layout) labels() int          { return int(l / labelUnit & 3) }
func (l layout) tunnel() int          { return int(l / tunnelUnit & 3) }

// time encodes nanoseconds since 1970 in the layout's precision.
func (l layout) time(nanos int64) uint64 {
	if l.has(hasNanos) {
		return ipfix.NTP(nanos)
	}
	return uint64(nanos) / 1e6
}

// layoutOf returns the layout of r, without hasNanos, which the configuration decides.
func layoutOf(r *flow.Record) layout {
	topLabels := min(r.LabelCount, flow.TopLabels)
	l := layout(r.VLANCount)*vlanUnit | layout(topLabels)*labelUnit | tunnelLayouts[r.Tunnel]
	if r.EgressCount > 0 {
		l |= hasEgress
	}
	if r.Biflow {
		l |= hasReverse
	}
	if r.Version == 6 {
		l |= hasIPv6
	}
	if r.Aggregation != flow.Exact {
		l |= isAggregated
	}
	if r.IsICMP() && (r.Aggregation == flow.Exact || r.DstPort != 0) { // an aggregate's 0 stands for any type
		l |= hasICMP
	}
	if be.Uint64(r.MACs[:])|uint64(be.Uint32(r.MACs[8:])) != 0 {
		l |= hasMACs
	}
	return l
}

// isPlain reports whether layoutOf(r) is hasMACs alone and r has no metadata: an IPv4 flow on Ethernet with no
// other optional part. It is quicker than layoutOf, and may answer false for a record that is plain.
func isPlain(r *flow.Record) bool {
	optional := r.VLANCount | r.LabelCount | uint8(r.Tunnel) | r.EgressCount | uint8(r.Aggregation)
	return optional == 0 && !r.Biflow && r.MetadataAt == 0 &&
		r.Version == 4 && !r.IsICMP() && be.Uint64(r.MACs[:]) != 0
}
