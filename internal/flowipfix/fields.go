package flowipfix

import (
	"encoding/binary"
	"slices"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

var be = binary.BigEndian

// appendRecord encodes r, a record of batch, by the template of s.
func (s shape) appendRecord(b []byte, batch *flow.Batch, r *flow.Record) []byte {
	if s.has(hasReverse) {
		const byInitiator = 1
		c := &batch.Reverse[r.ReverseAt]
		b = be.AppendUint32(be.AppendUint32(s.appendCounts(b, &c.Counters), c.Ingress), c.Egress)
		b = append(b, c.TCPFlags, c.TOS, c.MinTTL, c.MaxTTL, byInitiator)
	}
	b = slices.Grow(b, commonSize)[:len(b)+commonSize]
	s.putCommon((*[commonSize]byte)(b[len(b)-commonSize:]), r)
	b = s.appendAddresses(b, r)
	if s.has(hasMACs) {
		b = be.AppendUint32(be.AppendUint64(b, be.Uint64(r.MACs[:])), be.Uint32(r.MACs[8:]))
	}
	if s.has(hasICMP) {
		b = be.AppendUint16(b, r.DstPort)
	}
	switch r.Tunnel {
	case flow.GREKey, flow.TEID:
		b = be.AppendUint32(b, r.TunnelID)
	case flow.VNI:
		b = be.AppendUint64(b, ipfix.SegmentVNI|uint64(r.TunnelID))
	case flow.ERSPANSession:
		b = be.AppendUint64(b, uint64(r.TunnelID))
	}
	if r.VLANCount > 0 {
		b = appendVLANs(b, r.VLANs[:r.VLANCount])
	}
	if r.LabelCount > 0 {
		b = appendLabels(b, batch, r)
	}
	if s.has(hasEgress) {
		b = appendEgress(b, batch.EgressOf(r), r.AllEgress)
	}
	if s.has(isAggregated) {
		b = s.appendAddresses(b, r)
		b = append(b, r.Aggregation.PrefixLength(flow.Source), r.Aggregation.PrefixLength(flow.Destination))
	}
	return b
}

func (s shape) appendAddresses(b []byte, r *flow.Record) []byte {
	if s.has(hasIPv6) {
		return append(append(b, r.Src[:]...), r.Dst[:]...)
	}
	return be.AppendUint32(be.AppendUint32(b, be.Uint32(r.Src[:])), be.Uint32(r.Dst[:]))
}

const (
	// commonSize is the length of the fields that every template has, up to the addresses.
	commonSize = 4*8 + 8 + 7
	// plainSize is the length of a record for which isPlain holds.
	plainSize = commonSize + 2*4 + 2*6
)

// isPlain reports whether a record has IPv4 and MAC addresses, and no other optional part.
func isPlain(r *flow.Record) bool {
	return r.VLANCount|r.LabelCount|uint8(r.Tunnel)|r.EgressCount|uint8(r.Aggregation) == 0 && !r.Biflow && r.MetadataAt == 0 &&
		r.Version == 4 && !r.IsICMP() && be.Uint64(r.MACs[:]) != 0
}

// putPlain is appendRecord for a record for which isPlain holds.
func (s shape) putPlain(to *[plainSize]byte, r *flow.Record) {
	s.putCommon((*[commonSize]byte)(to[:]), r)
	*(*[4]byte)(to[commonSize:]) = [4]byte(r.Src[:])
	*(*[4]byte)(to[commonSize+4:]) = [4]byte(r.Dst[:])
	r.MACs.CopyTo((*flow.MACs)(to[commonSize+8:]))
}

// putCommon writes the fields that every template has, up to the addresses.
func (s shape) putCommon(to *[commonSize]byte, r *flow.Record) {
	be.PutUint64(to[0:], s.time(r.Start))
	be.PutUint64(to[8:], s.time(r.End))
	be.PutUint64(to[16:], r.Packets)
	be.PutUint64(to[24:], r.Octets)
	ports := uint64(r.SrcPort)<<16 | uint64(r.DstPort)
	if s.has(hasICMP) {
		ports = 0
	}
	be.PutUint64(to[32:], uint64(r.Ingress)<<32|ports)
	var direction uint8
	if r.Outbound {
		direction = 1
	}
	to[40], to[41], to[42], to[43], to[44], to[45], to[46] = r.Protocol, r.TCPFlags, r.TOS, r.MinTTL, r.MaxTTL, direction, uint8(r.Reason)
}

func appendEgress(b []byte, interfaces []uint32, all bool) []byte {
	semantic := ipfix.OneOrMoreOf
	if all {
		semantic = ipfix.AllOf
	}
	b = appendListHeader(be.AppendUint32(b, interfaces[0]), semantic, egressField, len(interfaces), 4)
	for _, index := range interfaces {
		b = be.AppendUint32(b, index)
	}
	return b
}

func (s shape) time(nanos int64) uint64 {
	if s.has(hasNanos) {
		return ipfix.NTP(nanos)
	}
	return uint64(nanos) / 1e6
}

func (s shape) appendCounts(b []byte, c *flow.Counters) []byte {
	b = be.AppendUint64(be.AppendUint64(b, s.time(c.Start)), s.time(c.End))
	return be.AppendUint64(be.AppendUint64(b, c.Packets), c.Octets)
}

func appendVLANs(b []byte, ids []uint16) []byte {
	b = be.AppendUint16(b, ids[0])
	if len(ids) >= 2 {
		b = be.AppendUint16(be.AppendUint16(b, ids[0]), ids[1])
	}
	if len(ids) >= 3 {
		b = appendListHeader(b, ipfix.Ordered, vlanField, len(ids), 2)
		for _, id := range ids {
			b = be.AppendUint16(b, id)
		}
	}
	return b
}

func appendLabels(b []byte, batch *flow.Batch, r *flow.Record) []byte {
	n := int(r.LabelCount)
	for i := range min(n, flow.TopLabels) {
		s := batch.LabelEntry(r, i)
		b = append(b, byte(s>>16), byte(s>>8), byte(s))
	}
	b = appendListHeader(b, ipfix.Ordered, labelField, n, 4)
	for i := range n {
		b = be.AppendUint32(b, 3<<24|batch.LabelEntry(r, i)) // with its length
	}
	return b
}

// appendListHeader starts a basicList of an IANA element, with n members that
// take size bytes each.
func appendListHeader(b []byte, semantic ipfix.Semantic, f ipfix.Field, n, size int) []byte {
	if n == 1 {
		semantic = ipfix.Undefined // RFC 6313, 5.6
	}
	const header = 5
	return ipfix.AppendListHeader(ipfix.AppendLongLength(b, header+n*size), semantic, f)
}
