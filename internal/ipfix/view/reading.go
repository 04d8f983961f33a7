package view

import (
	"cmp"
	"math"
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/packet"
)

// reading gathers the fields of one record, and works out the Flow.
type reading struct {
	Flow
	icmp         uint16
	stack        [10]flow.Section
	firstEgress  uint32
	counts       [counters]uint64
	times        [clocks]time.Time
	uptimes      [2]optional
	agos         [2]optional
	rateParts    [len(rateElements)]optional
	selectors    [len(selectorElements)]optional
	section      []byte
	sectionLink  packet.Link
	frameSize    uint32
	sectionIsOdd bool
}

type optional struct {
	n   uint64
	set bool
}

// take reads an integer of any length: NetFlow v9 has longer ones than IPFIX allows.
func (v *reading) take(role role, detail uint8, b []byte) {
	switch n := ipfix.Unsigned(b[max(0, len(b)-8):]); role {
	case address:
		v.takeAddress(detail, b)
	case port:
		if detail == 0 {
			v.SrcPort = cmp.Or(v.SrcPort, uint16(n))
		} else {
			v.DstPort = cmp.Or(v.DstPort, uint16(n))
		}
	case mac:
		if has := HasSrcMAC << detail; len(b) == 6 && n != 0 && !v.Says(has) {
			copy(v.MACs[6*(1-detail):], b)
			v.Has |= has
		}
	case protocol:
		v.Protocol = uint8(n)
	case icmp:
		v.icmp |= uint16(n) << detail
	case tcpFlags:
		v.TCPFlags = uint8(n)
	case vlan:
		v.takeVLAN(detail, n)
	case label:
		if len(b) >= 3 {
			v.stack[detail] = flow.Section(b)
		}
	case greKey:
		v.takeTunnel(flow.GREKey, n)
	case teid:
		v.takeTunnel(flow.TEID, n)
	case segment:
		v.takeSegment(n)
	case ingress:
		v.Ingress, v.selectors[byInterface] = uint32(n), optional{n, true}
	case egress:
		v.firstEgress = cmp.Or(v.firstEgress, uint32(n))
	case list:
		if list, err := ipfix.ParseList(b); err == nil {
			v.takeList(&list)
		}
	case counter:
		v.counts[detail] = cmp.Or(v.counts[detail], n)
	default:
		v.takeOther(role, detail, b, n)
	}
}

func (v *reading) takeOther(role role, detail uint8, b []byte, n uint64) {
	const activeTimeout, flowDeleted, flowDenied = 2, 2, 3
	switch role {
	case absolute:
		if t := ipfix.TypeDateTimeSeconds + ipfix.Type(detail&3); t.Valid(b) {
			v.times[detail>>2] = t.Time(b)
		}
	case uptime:
		v.uptimes[detail] = optional{n, true}
	case ago:
		v.agos[detail] = optional{uint64(uint32(n)), true}
	case duration:
		v.Duration = time.Duration(uint32(n)) * []time.Duration{time.Millisecond, time.Microsecond}[detail]
	case flowID:
		v.identity = n
	case endReason:
		v.note(HasEnded, n != 0 && n != activeTimeout)
	case firewallEvent:
		v.note(HasEnded, n == flowDeleted || n == flowDenied)
	case ratePart:
		v.takeRatePart(detail, b, n)
	case selector:
		v.selectors[detail] = optional{n, true}
	case section:
		if v.section == nil && len(b) > 0 {
			v.section, v.sectionLink = b, []packet.Link{packet.Ethernet, packet.RawIP}[detail]
		}
	case frameSize:
		v.frameSize = uint32(n)
	case sectionFault:
		v.sectionIsOdd = v.sectionIsOdd || n > uint64(detail)
	}
}

// note adds or removes facts.
func (v *Flow) note(facts Facts, has bool) {
	v.Has &^= facts
	if has {
		v.Has |= facts
	}
}

// takeVLAN ignores 0, which most exporters give for untagged frames.
func (v *Flow) takeVLAN(i uint8, id uint64) {
	if id != 0 && i < flow.MaxVLANs {
		v.VLANs[i], v.VLANCount = uint16(id), max(v.VLANCount, i+1)
	}
}

// takeTunnel ignores 0, with which exporters fill the field for all other traffic.
func (v *Flow) takeTunnel(kind flow.Tunnel, id uint64) {
	if id != 0 {
		v.Tunnel, v.TunnelID = kind, uint32(id)
	}
}

// takeSegment takes an id without a type for an ERSPAN session, if it can be one.
func (v *Flow) takeSegment(id uint64) {
	const sessions = 1 << 10
	if id < sessions {
		v.takeTunnel(flow.ERSPANSession, id)
	} else {
		v.takeTunnel(flow.VNI, id)
	}
}

// takeAddress passes over the zeros in a template that has both families.
func (v *Flow) takeAddress(which uint8, b []byte) {
	if len(b) != 4 && len(b) != 16 {
		return
	}
	v.Has |= HasSrc << which
	if v.Version == 0 || slices.ContainsFunc(b, func(c byte) bool { return c != 0 }) {
		copy([]*[16]byte{&v.Src, &v.Dst}[which][:], b)
		v.Version = 4 + 2*uint8(len(b)/16)
	}
}

func (v *Flow) takeList(list *ipfix.List) {
	var i uint8
	for member := range list.Values {
		switch {
		case list.Field.ID == ipfix.MPLSTopLabelStackSection && len(member) == 3:
			v.PushLabel(flow.Section(member))
		case list.Field.ID == ipfix.Dot1qVlanId:
			v.takeVLAN(i, ipfix.Unsigned(member))
		case list.Field.ID == ipfix.EgressInterface:
			v.Egress, v.EgressSemantic = append(v.Egress, uint32(ipfix.Unsigned(member))), list.Semantic
		}
		i = min(i+1, flow.MaxVLANs)
	}
}

// openSection reads the start of a packet, where a record has that in place of a flow key.
func (v *reading) openSection(l *layout) {
	length := uint32(math.MaxInt32)
	if v.sectionLink == packet.Ethernet && v.frameSize > 0 {
		length = v.frameSize
	}
	var p flow.Packet
	var isIP, hasTransport bool
	if !v.sectionIsOdd {
		isIP, hasTransport = packet.DecodeSection(&p, v.sectionLink, v.section[:min(uint32(len(v.section)), length)], length)
	}
	if l.has&(HasPackets|HasOctets) == 0 {
		v.counts[delta+packets], v.counts[delta+octets] = 1, uint64(p.Octets)
		v.note(HasPackets, true)
		v.note(HasOctets, isIP)
	}
	if !isIP || v.Version != 0 {
		return
	}
	p.Ingress = v.Ingress
	if p.VLANCount == 0 {
		p.VLANs, p.VLANCount = v.VLANs, v.VLANCount
	}
	v.Packet, v.icmp = p, p.DstPort
	v.Facts = flow.Facts{MACs: p.MACs, TCPFlags: p.TCPFlags, LabelBits: p.LabelBits}
	v.note(HasSrc|HasDst|HasProtocol, true)
	v.note(HasSrcPort|HasDstPort|HasICMPType|HasFlags, hasTransport)
	v.note(HasSrcMAC|HasDstMAC, v.sectionLink == packet.Ethernet)
}

func (v *reading) completeKey() {
	switch {
	case !v.IsICMP():
		v.note(HasICMPType, false)
	case v.Says(HasICMPType): // the ports may then hold an id
		v.SrcPort, v.DstPort = 0, v.icmp
	default: // many put the type in the port, but 0 is also what those put there who don't
		v.note(HasICMPType, v.DstPort != 0)
	}
	// Some exporters fill the unused labels with zeros.
	for i := int(v.LabelCount); i == int(v.LabelCount) && i < len(v.stack) && v.stack[i] != (flow.Section{}); i++ {
		v.PushLabel(v.stack[i])
	}
	if len(v.Egress) == 0 && v.firstEgress != 0 {
		v.Egress = append(v.Egress, v.firstEgress)
	}
}

// completeCounts goes by running totals only where a record has nothing else.
func (v *reading) completeCounts(l *layout) {
	for what, to := range [counted]*uint64{&v.Packets, &v.Octets, &v.ReversePackets, &v.ReverseOctets} {
		*to = cmp.Or(v.counts[delta+what], v.counts[standIn+what])
		if has := HasPackets << what; l.has&^l.deltas&has != 0 {
			*to, v.totals, v.Has = v.counts[total+what], v.totals|has, v.Has|HasTotals
		}
	}
}
