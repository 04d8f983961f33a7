// Package flowipfix says which templates and elements describe a flow.
//
// The choices follow what common collectors understand: counters in elements 1
// and 2 at full size, millisecond times, TCP flags in one octet, a protocol
// and ports in every template, and plain elements beside each list.
package flowipfix

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// shape says which optional parts a record has. Each shape has one template,
// whose id is the same in every run, so a collector that missed a restart of
// the probe never decodes with a stale template.
type shape uint16

const (
	hasIPv6 shape = 1 << iota
	hasICMP
	hasMACs
	vlanUnit // two bits: how many VLAN ids
	_
	labelUnit // two bits: how many of the top labels
	_
	tunnelUnit // two bits: which element has the tunnel id
	_
	hasReverse
	hasNanos
	hasEgress
	isAggregated // which is never a biflow
	shapes

	firstFlowTemplate      = 1024
	firstAggregateTemplate = 0xf000
)

// templateID leaves the hasReverse bit out of an aggregate's id, which keeps the ids from 0xf800 on free.
func (s shape) templateID() uint16 {
	if !s.has(isAggregated) {
		return firstFlowTemplate + uint16(s)
	}
	below, above := s%hasReverse, s%isAggregated/hasNanos
	return firstAggregateTemplate + uint16(above*hasReverse|below)
}

func (s shape) has(part shape) bool { return s&part != 0 }
func (s shape) vlans() int          { return int(s / vlanUnit & 3) }
func (s shape) labels() int         { return int(s / labelUnit & 3) }

func (s shape) tunnel() int { return int(s / tunnelUnit & 3) }

// The elements for a tunnel id.
const (
	inGREKey = iota + 1
	inSegmentID
	inTEID
)

var tunnelShapes = [...]shape{
	flow.GREKey: inGREKey * tunnelUnit, flow.VNI: inSegmentID * tunnelUnit,
	flow.ERSPANSession: inSegmentID * tunnelUnit, flow.TEID: inTEID * tunnelUnit,
}

func shapeOf(r *flow.Record) shape {
	s := shape(r.VLANCount)*vlanUnit | shape(min(r.LabelCount, flow.TopLabels))*labelUnit | tunnelShapes[r.Tunnel]
	if r.EgressCount > 0 {
		s |= hasEgress
	}
	if r.Biflow {
		s |= hasReverse
	}
	if r.Version == 6 {
		s |= hasIPv6
	}
	if r.Aggregation != flow.Exact {
		s |= isAggregated
	}
	if r.IsICMP() && (r.Aggregation == flow.Exact || r.DstPort != 0) { // an aggregate's 0 stands for any type
		s |= hasICMP
	}
	if be.Uint64(r.MACs[:])|uint64(be.Uint32(r.MACs[8:])) != 0 {
		s |= hasMACs
	}
	return s
}

var (
	// The labels in a list carry their own length: ipfixDump misreads a list
	// of octet arrays of fixed length.
	labelField  = ipfix.Field{ID: ipfix.MPLSTopLabelStackSection, Length: ipfix.VariableLength}
	egressField = ipfix.Field{ID: ipfix.EgressInterface, Length: 4}
	vlanField   = ipfix.Field{ID: ipfix.Dot1qVlanId, Length: 2}
)

// template lists the fields in the order in which appendRecord writes them.
func (s shape) template() *ipfix.Template {
	t := &ipfix.Template{ID: s.templateID()}
	add := func(when bool, length uint16, ids ...ipfix.ElementID) {
		for _, id := range ids {
			if when {
				t.Fields = append(t.Fields, ipfix.Field{ID: id, Length: length})
			}
		}
	}
	const always = true
	start, end := ipfix.FlowStartMilliseconds, ipfix.FlowEndMilliseconds
	if s.has(hasNanos) {
		start, end = ipfix.FlowStartNanoseconds, ipfix.FlowEndNanoseconds
	}
	// Reverse elements come first: nfdump lets later ones overwrite the forward ones.
	add(s.has(hasReverse), 8, start.Reverse(), end.Reverse(), ipfix.PacketDeltaCount.Reverse(), ipfix.OctetDeltaCount.Reverse())
	add(s.has(hasReverse), 4, ipfix.IngressInterface.Reverse(), ipfix.EgressInterface.Reverse())
	add(s.has(hasReverse), 1, ipfix.TCPControlBits.Reverse(), ipfix.IPClassOfService.Reverse())
	add(s.has(hasReverse), 1, ipfix.MinimumTTL.Reverse(), ipfix.MaximumTTL.Reverse(), ipfix.BiflowDirection)
	add(always, 8, start, end)
	add(always, 8, ipfix.PacketDeltaCount, ipfix.OctetDeltaCount)
	add(always, 4, ipfix.IngressInterface)
	add(always, 2, ipfix.SourceTransportPort, ipfix.DestinationTransportPort)
	add(always, 1, ipfix.ProtocolIdentifier, ipfix.TCPControlBits, ipfix.IPClassOfService)
	add(always, 1, ipfix.MinimumTTL, ipfix.MaximumTTL, ipfix.FlowDirection, ipfix.FlowEndReason)
	add(!s.has(hasIPv6), 4, ipfix.SourceIPv4Address, ipfix.DestinationIPv4Address)
	add(s.has(hasIPv6), 16, ipfix.SourceIPv6Address, ipfix.DestinationIPv6Address)
	add(s.has(hasMACs), 6, ipfix.DestinationMacAddress, ipfix.SourceMacAddress)
	add(s.has(hasICMP) && !s.has(hasIPv6), 2, ipfix.ICMPTypeCodeIPv4)
	add(s.has(hasICMP) && s.has(hasIPv6), 2, ipfix.ICMPTypeCodeIPv6)
	add(s.tunnel() == inGREKey, 4, ipfix.GreKey)
	add(s.tunnel() == inSegmentID, 8, ipfix.Layer2SegmentId)
	add(s.tunnel() == inTEID, 4, ipfix.GtpuTEid)
	add(s.vlans() >= 1, 2, ipfix.VLANId)
	add(s.vlans() >= 2, 2, ipfix.Dot1qVlanId, ipfix.Dot1qCustomerVlanId)
	add(s.vlans() == 3, ipfix.VariableLength, ipfix.BasicList)
	add(s.labels() >= 1, 3, ipfix.MPLSTopLabelStackSection)
	add(s.labels() >= 2, 3, ipfix.MPLSLabelStackSection2)
	add(s.labels() >= 3, 3, ipfix.MPLSLabelStackSection3)
	add(s.labels() >= 1, ipfix.VariableLength, ipfix.BasicList)
	add(s.has(hasEgress), 4, ipfix.EgressInterface)
	add(s.has(hasEgress), ipfix.VariableLength, ipfix.BasicList)
	// The prefixes repeat the addresses. They tell an aggregate from a router's record, whose lengths are those of its routes.
	add(s.has(isAggregated) && !s.has(hasIPv6), 4, ipfix.SourceIPv4Prefix, ipfix.DestinationIPv4Prefix)
	add(s.has(isAggregated) && !s.has(hasIPv6), 1, ipfix.SourceIPv4PrefixLength, ipfix.DestinationIPv4PrefixLength)
	add(s.has(isAggregated) && s.has(hasIPv6), 16, ipfix.SourceIPv6Prefix, ipfix.DestinationIPv6Prefix)
	add(s.has(isAggregated) && s.has(hasIPv6), 1, ipfix.SourceIPv6PrefixLength, ipfix.DestinationIPv6PrefixLength)
	return t
}
