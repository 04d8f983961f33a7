package flowipfix

// This file defines the fields of a flow record: each field's element, size and encoding, and which layouts have it.

import (
	"encoding/binary"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// fieldGroups lists the groups in the order in which a record has them. Application metadata follows them.
//
// A template id keeps its fields for good. A new field therefore needs a new bit in layout.go, and a row at the
// end of this table whose condition is that bit.
var fieldGroups = []fieldGroup{
	reverseGroup, // first, since nfdump lets later elements overwrite the forward ones
	commonGroup,
	unsigned(ipv4With(hasICMP), ipfix.ICMPTypeCodeIPv4, 2, icmpTypeCode),
	unsigned(with(hasICMP|hasIPv6), ipfix.ICMPTypeCodeIPv6, 2, icmpTypeCode),
	tunnelGroup,
	vlanGroup,
	labelGroup,
	egressGroup,
	aggregateGroup,
}

// nanosecondElements replace the time elements of any group in a layout with hasNanos.
var nanosecondElements = map[ipfix.ElementID]ipfix.ElementID{
	ipfix.FlowStartMilliseconds:           ipfix.FlowStartNanoseconds,
	ipfix.FlowEndMilliseconds:             ipfix.FlowEndNanoseconds,
	ipfix.FlowStartMilliseconds.Reverse(): ipfix.FlowStartNanoseconds.Reverse(),
	ipfix.FlowEndMilliseconds.Reverse():   ipfix.FlowEndNanoseconds.Reverse(),
}

func icmpTypeCode(r record) uint64 { return uint64(r.DstPort) }

// commonGroup is the fields that every record has, and the MAC addresses that most have.
var commonGroup = fieldGroup{
	when: with(0),
	fields: []fieldSpec{
		field(ipfix.FlowStartMilliseconds, 8), field(ipfix.FlowEndMilliseconds, 8),
		field(ipfix.PacketDeltaCount, 8), field(ipfix.OctetDeltaCount, 8),
		field(ipfix.IngressInterface, 4),
		field(ipfix.SourceTransportPort, 2), field(ipfix.DestinationTransportPort, 2),
		field(ipfix.ProtocolIdentifier, 1), field(ipfix.TCPControlBits, 1), field(ipfix.IPClassOfService, 1),
		field(ipfix.MinimumTTL, 1), field(ipfix.MaximumTTL, 1),
		field(ipfix.FlowDirection, 1), field(ipfix.FlowEndReason, 1),

		fieldIf(isIPv4, ipfix.SourceIPv4Address, 4), fieldIf(isIPv4, ipfix.DestinationIPv4Address, 4),
		fieldIf(isIPv6, ipfix.SourceIPv6Address, 16), fieldIf(isIPv6, ipfix.DestinationIPv6Address, 16),
		fieldIf(with(hasMACs), ipfix.DestinationMacAddress, 6), fieldIf(with(hasMACs), ipfix.SourceMacAddress, 6),
	},
	encode: appendCommon,
}

// maxCommonSize is the length of commonGroup's fields with IPv6 and MAC addresses.
const maxCommonSize = 91

// appendCommon encodes commonGroup. Every record passes through it, so it writes at constant offsets, and b must
// have room for maxCommonSize more bytes.
func appendCommon(b []byte, r record) []byte {
	at := len(b)
	to := (*[maxCommonSize]byte)(b[at : at+maxCommonSize])
	be.PutUint64(to[0:], r.layout.time(r.Start))
	be.PutUint64(to[8:], r.layout.time(r.End))
	be.PutUint64(to[16:], r.Packets)
	be.PutUint64(to[24:], r.Octets)
	ports := uint64(r.SrcPort)<<16 | uint64(r.DstPort)
	if r.layout.has(hasICMP) { // the type and code have an element of their own
		ports = 0
	}
	be.PutUint64(to[32:], uint64(r.Ingress)<<32|ports)
	var direction uint8
	if r.Outbound {
		direction = 1
	}
	to[40] = r.Protocol
	to[41] = r.TCPFlags
	to[42] = r.TOS
	to[43] = r.MinTTL
	to[44] = r.MaxTTL
	to[45] = direction
	to[46] = uint8(r.Reason)
	var size int
	if r.layout.has(hasIPv6) {
		putIPv6(to[47:], &r.Src)
		putIPv6(to[63:], &r.Dst)
		size = 79
	} else {
		*(*[4]byte)(to[47:]) = [4]byte(r.Src[:])
		*(*[4]byte)(to[51:]) = [4]byte(r.Dst[:])
		size = 55
	}
	if r.layout.has(hasMACs) {
		r.MACs.CopyTo((*flow.MACs)(to[size:]))
		size += len(r.MACs)
	}
	return b[:at+size]
}

// putIPv6 copies an address by words. Assigning the array would go through a temporary, in case the two overlap.
func putIPv6(to []byte, address *[16]byte) {
	ne := binary.NativeEndian
	ne.PutUint64(to, ne.Uint64(address[:]))
	ne.PutUint64(to[8:], ne.Uint64(address[8:]))
}

// reverseGroup is the responder's half of a biflow (RFC 5103).
var reverseGroup = fieldGroup{
	when: with(hasReverse),
	fields: []fieldSpec{
		field(ipfix.FlowStartMilliseconds.Reverse(), 8), field(ipfix.FlowEndMilliseconds.Reverse(), 8),
		field(ipfix.PacketDeltaCount.Reverse(), 8), field(ipfix.OctetDeltaCount.Reverse(), 8),
		field(ipfix.IngressInterface.Reverse(), 4), field(ipfix.EgressInterface.Reverse(), 4),
		field(ipfix.TCPControlBits.Reverse(), 1), field(ipfix.IPClassOfService.Reverse(), 1),
		field(ipfix.MinimumTTL.Reverse(), 1), field(ipfix.MaximumTTL.Reverse(), 1),
		field(ipfix.BiflowDirection, 1),
	},
	encode: func(b []byte, r record) []byte {
		const byInitiator = 1 // the record's source is the initiator
		reverse := &r.batch.Reverse[r.ReverseAt]
		b = be.AppendUint64(b, r.layout.time(reverse.Start))
		b = be.AppendUint64(b, r.layout.time(reverse.End))
		b = be.AppendUint64(b, reverse.Packets)
		b = be.AppendUint64(b, reverse.Octets)
		b = be.AppendUint32(b, reverse.Ingress)
		b = be.AppendUint32(b, reverse.Egress)
		return append(b, reverse.TCPFlags, reverse.TOS, reverse.MinTTL, reverse.MaxTTL, byInitiator)
	},
}

// tunnelGroup is the tunnel id, in the element for its kind.
var tunnelGroup = fieldGroup{
	when: func(l layout) bool { return l.tunnel() != 0 },
	fields: []fieldSpec{
		fieldIf(withTunnel(inGREKey), ipfix.GreKey, 4),
		fieldIf(withTunnel(inSegmentID), ipfix.Layer2SegmentId, 8),
		fieldIf(withTunnel(inTEID), ipfix.GtpuTEid, 4),
	},
	encode: func(b []byte, r record) []byte {
		switch r.Tunnel {
		case flow.VNI:
			return be.AppendUint64(b, ipfix.SegmentVNI|uint64(r.TunnelID))
		case flow.ERSPANSession: // IANA has no segment type for ERSPAN
			return be.AppendUint64(b, uint64(r.TunnelID))
		default:
			return be.AppendUint32(b, r.TunnelID)
		}
	},
}

// vlanGroup is the outermost VLAN id. Two tags add both ids, and three add a list of all.
var vlanGroup = fieldGroup{
	when: withVLANs(1),
	fields: []fieldSpec{
		field(ipfix.VLANId, 2),
		fieldIf(withVLANs(2), ipfix.Dot1qVlanId, 2), fieldIf(withVLANs(2), ipfix.Dot1qCustomerVlanId, 2),
		fieldIf(withVLANs(3), ipfix.BasicList, ipfix.VariableLength),
	},
	encode: func(b []byte, r record) []byte {
		ids := r.VLANs[:r.VLANCount]
		b = be.AppendUint16(b, ids[0])
		if len(ids) >= 2 {
			b = be.AppendUint16(b, ids[0])
			b = be.AppendUint16(b, ids[1])
		}
		if len(ids) >= 3 {
			b = appendListHeader(b, ipfix.Ordered, ipfix.Field{ID: ipfix.Dot1qVlanId, Length: 2}, len(ids), 2)
			for _, id := range ids {
				b = be.AppendUint16(b, id)
			}
		}
		return b
	},
}

// labelSize is the length of an MPLS label stack entry without its TTL.
const labelSize = 3

// labelGroup is the top three MPLS labels, and a list of the whole stack.
var labelGroup = fieldGroup{
	when: withLabels(1),
	fields: []fieldSpec{
		field(ipfix.MPLSTopLabelStackSection, labelSize),
		fieldIf(withLabels(2), ipfix.MPLSLabelStackSection2, labelSize),
		fieldIf(withLabels(3), ipfix.MPLSLabelStackSection3, labelSize),
		field(ipfix.BasicList, ipfix.VariableLength),
	},
	encode: func(b []byte, r record) []byte {
		n := int(r.LabelCount)
		for i := range min(n, flow.TopLabels) {
			entry := r.batch.LabelEntry(r.Record, i)
			b = append(b, byte(entry>>16), byte(entry>>8), byte(entry))
		}
		// Each member carries its own length, because ipfixDump misreads a list of octet arrays of fixed length.
		member := ipfix.Field{ID: ipfix.MPLSTopLabelStackSection, Length: ipfix.VariableLength}
		b = appendListHeader(b, ipfix.Ordered, member, n, 1+labelSize)
		for i := range n {
			b = be.AppendUint32(b, labelSize<<24|r.batch.LabelEntry(r.Record, i))
		}
		return b
	},
}

// egressGroup is the lowest egress interface, and the list of all.
var egressGroup = fieldGroup{
	when:   with(hasEgress),
	fields: []fieldSpec{field(ipfix.EgressInterface, 4), field(ipfix.BasicList, ipfix.VariableLength)},
	encode: func(b []byte, r record) []byte {
		interfaces := r.batch.EgressOf(r.Record)
		semantic := ipfix.OneOrMoreOf
		if r.AllEgress {
			semantic = ipfix.AllOf
		}
		b = be.AppendUint32(b, interfaces[0])
		b = appendListHeader(b, semantic, ipfix.Field{ID: ipfix.EgressInterface, Length: 4}, len(interfaces), 4)
		for _, index := range interfaces {
			b = be.AppendUint32(b, index)
		}
		return b
	},
}

// aggregateGroup is the prefixes of an aggregate, which repeat its addresses, and their lengths. The prefixes tell
// an aggregate from a router's record, whose prefix lengths are those of its routes.
var aggregateGroup = fieldGroup{
	when: with(isAggregated),
	fields: []fieldSpec{
		fieldIf(isIPv4, ipfix.SourceIPv4Prefix, 4), fieldIf(isIPv4, ipfix.DestinationIPv4Prefix, 4),
		fieldIf(isIPv4, ipfix.SourceIPv4PrefixLength, 1), fieldIf(isIPv4, ipfix.DestinationIPv4PrefixLength, 1),
		fieldIf(isIPv6, ipfix.SourceIPv6Prefix, 16), fieldIf(isIPv6, ipfix.DestinationIPv6Prefix, 16),
		fieldIf(isIPv6, ipfix.SourceIPv6PrefixLength, 1), fieldIf(isIPv6, ipfix.DestinationIPv6PrefixLength, 1),
	},
	encode: func(b []byte, r record) []byte {
		size := 4
		if r.layout.has(hasIPv6) {
			size = 16
		}
		b = append(b, r.Src[:size]...)
		b = append(b, r.Dst[:size]...)
		return append(b, r.Aggregation.PrefixLength(flow.Source), r.Aggregation.PrefixLength(flow.Destination))
	},
}
