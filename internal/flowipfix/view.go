package flowipfix

import (
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// View is what a data record of any exporter says about its flow. What it
// doesn't say is zero.
type View struct {
	flow.Packet                   // only Key, Deep and TCPFlags are set
	Start, End                    time.Time
	Packets                       uint64
	Octets                        uint64
	Egress                        []uint32
	EgressSemantic                ipfix.Semantic
	ReversePackets, ReverseOctets uint64
}

// Viewer makes Views of the records of one session.
type Viewer struct {
	view View
}

// View returns the view of r, which is valid until the next call.
func (w *Viewer) View(r *ipfix.Record) *View {
	v := &w.view
	*v = View{Egress: v.Egress[:0]}
	for i, f := range r.Template.Fields {
		v.take(f.ID, r.Values[i])
	}
	return v
}

func (v *View) take(id ipfix.ElementID, b []byte) {
	n := ipfix.Unsigned(b)
	switch id {
	case ipfix.SourceIPv4Address, ipfix.SourceIPv6Address:
		v.takeAddress(&v.Src, b)
	case ipfix.DestinationIPv4Address, ipfix.DestinationIPv6Address:
		v.takeAddress(&v.Dst, b)
	case ipfix.ProtocolIdentifier:
		v.Protocol = uint8(n)
	case ipfix.SourceTransportPort:
		v.SrcPort = uint16(n)
	case ipfix.DestinationTransportPort, ipfix.ICMPTypeCodeIPv4, ipfix.ICMPTypeCodeIPv6:
		v.DstPort = uint16(n)
	case ipfix.TCPControlBits:
		v.TCPFlags = uint8(n)
	case ipfix.PacketDeltaCount:
		v.Packets = n
	case ipfix.OctetDeltaCount:
		v.Octets = n
	case ipfix.PacketDeltaCount.Reverse():
		v.ReversePackets = n
	case ipfix.OctetDeltaCount.Reverse():
		v.ReverseOctets = n
	case ipfix.FlowStartNanoseconds:
		v.Start = ipfix.TypeDateTimeNanoseconds.Time(b)
	case ipfix.FlowEndNanoseconds:
		v.End = ipfix.TypeDateTimeNanoseconds.Time(b)
	case ipfix.GreKey:
		v.Tunnel, v.TunnelID = flow.GREKey, uint32(n)
	case ipfix.GtpuTEid:
		v.Tunnel, v.TunnelID = flow.TEID, uint32(n)
	case ipfix.Layer2SegmentId:
		if v.Tunnel, v.TunnelID = flow.VNI, uint32(n); n < segmentVNI {
			v.Tunnel = flow.ERSPANSession
		}
	case ipfix.FlowStartMilliseconds:
		v.Start = ipfix.TypeDateTimeMilliseconds.Time(b)
	case ipfix.FlowEndMilliseconds:
		v.End = ipfix.TypeDateTimeMilliseconds.Time(b)
	case ipfix.VLANId:
		v.VLANs[0], v.VLANCount = uint16(n), 1
	case ipfix.Dot1qCustomerVlanId:
		v.VLANs[1], v.VLANCount = uint16(n), 2
	case ipfix.BasicList:
		if list, err := ipfix.ParseList(b); err == nil {
			v.takeList(&list)
		}
	}
}

func (v *View) takeList(list *ipfix.List) {
	for member := range list.Values {
		switch {
		case list.Field.ID == labelField.ID && len(member) == 3:
			v.PushLabel(flow.Section(member))
		case list.Field.ID == egressField.ID:
			v.Egress, v.EgressSemantic = append(v.Egress, uint32(ipfix.Unsigned(member))), list.Semantic
		}
	}
}

func (v *View) takeAddress(to *[16]byte, b []byte) {
	switch copy(to[:], b) {
	case 4:
		v.Version = 4
	case 16:
		v.Version = 6
	}
}
