package view

import (
	"bytes"
	"cmp"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/packet"
)

// reading gathers the fields of one record, and works out the Flow.
type reading struct {
	Flow
	counts  [counters]uint64
	icmp    uint16
	wasRare bool
	rare
}

// rare is what most templates don't have, so that most records need not clear it.
type rare struct {
	stack            [10]flow.LabelEntry
	firstEgress      uint32
	replyFacts       replyFacts
	observed, booted time.Time
	uptimes          [2]optional
	agos             [2]optional
	rateParts        [len(rateElements)]optional
	selectors        [len(selectorElements)]optional
	section          []byte
	sectionLink      packet.LinkType
	frameSize        uint32
	sectionIsOdd     bool
}

type optional struct {
	n   uint64
	set bool
}

// takeAll reads the fields where they lie. An integer may have any length:
// NetFlow v9 has longer ones than IPFIX allows.
func (v *reading) takeAll(l *layout, r *ipfix.Record) {
	for i := range l.steps {
		var b []byte
		s := &l.steps[i]
		if s.to > 0 {
			b = r.Data[s.from:s.to]
		} else {
			b = r.Values[s.field]
		}
		if s.role == address {
			v.takeAddress(s.detail, b)
			continue
		}
		switch n := ipfix.Unsigned(b[max(0, len(b)-8):]); s.role {
		case counter:
			v.counts[s.detail] = cmp.Or(v.counts[s.detail], n)
		case port:
			if s.detail == 0 {
				v.SrcPort = cmp.Or(v.SrcPort, uint16(n))
			} else {
				v.DstPort = cmp.Or(v.DstPort, uint16(n))
			}
		case protocol:
			v.Protocol = uint8(n)
		case tcpFlags:
			v.TCPFlags = uint8(n)
		case ingress:
			v.Ingress = uint32(n)
		case absolute:
			if t := ipfix.TypeDateTimeSeconds + ipfix.Type(s.detail&3); t.Valid(b) {
				*v.clock(s.detail >> 2) = t.Time(b)
			}
		default:
			v.take(s.role, s.detail, b, n)
		}
	}
}

func (v *reading) take(role role, detail uint8, b []byte, n uint64) {
	switch role {
	case mac:
		if has := HasSrcMAC << detail; len(b) == 6 && n != 0 && !v.HasAll(has) {
			copy(v.MACs[6*(1-detail):], b)
			v.Has |= has
		}
	case prefixLength:
		v.PrefixLengths[detail] = max(v.PrefixLengths[detail], uint8(n))
	case icmp:
		v.icmp |= uint16(n) << detail
	case vlan:
		v.takeVLAN(detail, n)
	case label:
		if len(b) >= 3 {
			v.stack[detail] = flow.LabelEntry(b)
		}
	case greKey:
		v.takeTunnel(flow.GREKey, n)
	case teid:
		v.takeTunnel(flow.TEID, n)
	case segment:
		v.takeSegment(n)
	case egress:
		v.firstEgress = cmp.Or(v.firstEgress, uint32(n))
	case list:
		if list, err := ipfix.ParseList(b); err == nil {
			v.takeList(&list)
		}
	case name:
		if b = bytes.TrimRight(b, "\x00"); len(b) > 0 && (v.Name == nil || detail == 0) {
			v.Name = b
		}
	default:
		v.takeOther(role, detail, b, n)
	}
}

func (v *reading) takeOther(role role, detail uint8, b []byte, n uint64) {
	const activeTimeout, flowDeleted, flowDenied = 2, 2, 3
	switch role {
	case uptime:
		v.uptimes[detail] = optional{n, true}
	case ago:
		v.agos[detail] = optional{uint64(uint32(n)), true}
	case duration:
		v.Duration = time.Duration(uint32(n)) * []time.Duration{time.Millisecond, time.Microsecond}[detail]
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
			v.section, v.sectionLink = b, []packet.LinkType{packet.Ethernet, packet.RawIP}[detail]
		}
	case replyTransport, replyTime, replyInterface:
		v.takeReply(role, detail, b, n)
	case frameSize:
		v.frameSize = uint32(n)
	case sectionFault:
		v.sectionIsOdd = v.sectionIsOdd || n > uint64(detail)
	}
}

// note adds or removes facts.
func (v *Flow) note(facts Presence, has bool) {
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
	to := &v.Src
	if which == 1 {
		to = &v.Dst
	}
	switch {
	case len(b) == 4 && (v.Version == 0 || [4]byte(b) != [4]byte{}):
		*(*[4]byte)(to[:]), v.Version = [4]byte(b), 4
	case len(b) == 16 && (v.Version == 0 || [16]byte(b) != [16]byte{}):
		*to, v.Version = [16]byte(b), 6
	case len(b) != 4 && len(b) != 16:
		return
	}
	v.Has |= HasSrc << which
}

func (v *Flow) takeList(list *ipfix.List) {
	var i uint8
	for member := range list.Values {
		switch {
		case list.Field.ID == ipfix.MPLSTopLabelStackSection && len(member) == 3:
			v.PushLabel(flow.LabelEntry(member))
		case list.Field.ID == ipfix.Dot1qVlanId:
			v.takeVLAN(i, ipfix.Unsigned(member))
		case list.Field.ID == ipfix.EgressInterface:
			v.Egress, v.EgressSemantic = append(v.Egress, uint32(ipfix.Unsigned(member))), list.Semantic
		}
		i = min(i+1, flow.MaxVLANs)
	}
}

func (v *reading) completeKey(l *layout) {
	switch {
	case !v.IsICMP():
		v.note(HasICMPType, false)
	case v.HasAll(HasICMPType): // the ports may then hold an id
		v.SrcPort, v.DstPort = 0, v.icmp
	default: // many put the type in the port, but 0 is also what those put there who don't
		v.note(HasICMPType, v.DstPort != 0)
	}
	if !l.isRare {
		return
	}
	// Some exporters fill the unused labels with zeros.
	for i := int(v.LabelCount); i == int(v.LabelCount) && i < len(v.stack) && v.stack[i] != (flow.LabelEntry{}); i++ {
		v.PushLabel(v.stack[i])
	}
	if len(v.Egress) == 0 && v.firstEgress != 0 {
		v.Egress = append(v.Egress, v.firstEgress)
	}
}

// completeCounts goes by running totals only where a record has nothing else.
func (v *reading) completeCounts(l *layout, scale bool) {
	n := &v.counts
	if l.hasStandIns {
		for what := range counted {
			n[what] = cmp.Or(n[delta+what], n[standIn+what])
			if has := HasPackets << what; l.totals&has != 0 && n[what] == 0 {
				n[what], v.totals, v.Has = n[total+what], v.totals|has, v.Has|HasTotals
			}
		}
	}
	for what := 0; scale && what < counted; what++ {
		n[what] = Scaled(n[what], v.Sampling)
	}
	v.Packets, v.Octets, v.ReversePackets, v.ReverseOctets = n[packets], n[octets], n[reversePackets], n[reverseOctets]
}
