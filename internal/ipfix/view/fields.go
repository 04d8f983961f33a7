package view

// This file reads the fields of a record into a view.

import (
	"bytes"
	"cmp"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/packet"
)

// scratch gathers the fields of one record, and works out the Flow from them. A Viewer reuses it for each record.
type scratch struct {
	Flow
	counts   [counterSlots]uint64
	icmp     uint16   // the type above the code
	versions [2]uint8 // the IP version of the latest source and destination address that were taken
	usesRare bool     // the current record's plan may have written to rareFields; otherwise they are all zero
	rareFields
	translations [2]Translation // storage for Flow.NAT, and for that of the reply
	statedTimes  statedTimes    // storage for Flow.stated
}

// labelElements is the number of elements for MPLS labels, from mplsTopLabelStackSection on.
const labelElements = 10

// rareFields holds the fields that most templates don't have, so that most records need not clear them.
type rareFields struct {
	labelStack        [labelElements]flow.LabelEntry
	firstEgress       uint32 // the first egressInterface field that is not 0
	reverseFields     reverseFields
	observed, booted  time.Time
	exported          time.Time   // see ExportTimeKeeper
	uptimes           [2]optional // in milliseconds, by startTime and endTime
	beforeExport      [2]optional // in microseconds, by startTime and endTime
	rateParts         [len(rateElements)]optional
	selectors         samplerIDs
	methods           methodFields
	hasSamplingFields bool // some field has gone into rateParts, selectors or methods

	section           []byte // the first bytes of a sampled packet
	sectionLinkType   packet.LinkType
	frameSize         uint32 // of the whole sampled frame
	sectionIsUnusable bool   // the section does not start at the packet's start, or the frame is not Ethernet
}

// optional is an integer field that a record may lack.
type optional struct {
	n   uint64
	set bool
}

// takeFields carries out the steps of a plan. It reads a record of fixed length without its Values. The most common
// roles are handled here, to spare them a call. Of several fields for one counter or port, the first that is not 0
// counts. An integer may have any length, since NetFlow v9 has longer ones than IPFIX allows; its last eight octets
// count.
func (v *scratch) takeFields(p *plan, r *ipfix.Record) {
	for i := range p.steps {
		var b []byte
		s := &p.steps[i]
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
		case absoluteTime:
			if t := timeType(s.detail); t.Valid(b) {
				*v.timeField(whichTime(s.detail)) = t.Time(b)
			}
		default:
			v.take(s.role, s.detail, b, n)
		}
	}
}

// take handles the less common roles that describe the flow's packets. The field's value is b, and n as an integer.
func (v *scratch) take(role role, detail uint8, b []byte, n uint64) {
	switch role {
	case mac:
		if has := HasSrcMAC << detail; len(b) == 6 && n != 0 && !v.HasAll(has) {
			copy(v.MACs[6*(1-detail):], b) // as in a frame, the destination comes first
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
			v.labelStack[detail] = flow.LabelEntry(b)
		}
	case greKey:
		v.takeTunnel(flow.GREKey, n)
	case teid:
		v.takeTunnel(flow.TEID, n)
	case segment:
		v.takeSegment(n)
	case egress:
		v.firstEgress = cmp.Or(v.firstEgress, uint32(n))
	case basicList:
		if list, err := ipfix.ParseList(b); err == nil {
			v.takeList(&list)
		}
	case serverName:
		if b = bytes.TrimRight(b, "\x00"); len(b) > 0 && (v.Name == nil || detail == 0) {
			v.Name = b
		}
	default:
		v.takeOther(role, detail, b, n)
	}
}

// takeOther handles the remaining roles: relative times, the flow's end, NAT, sampling and the reverse direction.
func (v *scratch) takeOther(role role, detail uint8, b []byte, n uint64) {
	const activeTimeout = 2 // a flowEndReason
	switch role {
	case uptime:
		v.uptimes[detail] = optional{n, true}
	case beforeExport:
		v.beforeExport[detail] = optional{uint64(uint32(n)), true}
	case duration:
		unit := []time.Duration{time.Millisecond, time.Microsecond}[detail]
		v.Duration = time.Duration(uint32(n)) * unit
	case endReason:
		v.setPresence(HasEnded, n != 0 && n != activeTimeout)
	case flowID:
		v.identity = n
	case firewallEvent, natEvent:
		v.takeEvent(role, uint8(n))
	case translation:
		v.takeTranslation(detail, b, n)
	case ratePart, selector, method:
		v.takeSampling(role, detail, b, n)
	case section:
		if v.section == nil && len(b) > 0 {
			v.section = b
			v.sectionLinkType = []packet.LinkType{packet.Ethernet, packet.RawIP}[detail]
		}
	case reverseTCPFlags, reverseTime, reverseInterface:
		v.takeReverse(role, detail, b, n)
	case frameSize:
		v.frameSize = uint32(n)
	case sectionCheck:
		v.sectionIsUnusable = v.sectionIsUnusable || n > uint64(detail)
	}
}

// takeVLAN sets the id of tag i. It ignores 0, which most exporters give for untagged frames.
func (v *Flow) takeVLAN(i uint8, id uint64) {
	if id != 0 && i < flow.MaxVLANs {
		v.VLANs[i] = uint16(id)
		v.VLANCount = max(v.VLANCount, i+1)
	}
}

// takeTunnel sets the tunnel id. It ignores 0, with which exporters fill the field for all other traffic.
func (v *Flow) takeTunnel(kind flow.Tunnel, id uint64) {
	if id != 0 {
		v.Tunnel, v.TunnelID = kind, uint32(id)
	}
}

// takeSegment takes a layer2SegmentId. A value without a type in its top octet that fits an ERSPAN session id is taken
// for one. Any other value is taken for a virtual network identifier.
func (v *Flow) takeSegment(id uint64) {
	const erspanSessions = 1 << 10
	if id < erspanSessions {
		v.takeTunnel(flow.ERSPANSession, id)
	} else {
		v.takeTunnel(flow.VNI, id)
	}
}

// takeAddress sets the source address if which is 0, and otherwise the destination. A template may have fields for
// both address families, with zeros in the unused ones, so an address of all zeros counts only if it is the record's
// first.
func (v *scratch) takeAddress(which uint8, b []byte) {
	to := &v.Src
	if which == 1 {
		to = &v.Dst
	}
	switch {
	case len(b) == 4 && (v.Version == 0 || [4]byte(b) != [4]byte{}):
		*(*[4]byte)(to[:]) = [4]byte(b)
		v.Version = 4
	case len(b) == 16 && (v.Version == 0 || [16]byte(b) != [16]byte{}):
		*to = [16]byte(b)
		v.Version = 6
	case len(b) != 4 && len(b) != 16:
		return
	default:
		v.Has |= HasSrc << which
		return
	}
	v.versions[which] = v.Version
	v.Has |= HasSrc << which
}

// dropOtherFamily clears what is left of an address that the other family has replaced, as where a record has a
// tunnel's IPv6 addresses and then the IPv4 addresses inside it.
func (v *scratch) dropOtherFamily() {
	for side, address := range [...]*[16]byte{&v.Src, &v.Dst} {
		if v.versions[side] != v.Version {
			*address = [16]byte{}
		} else if v.Version == 4 {
			clear(address[4:])
		}
	}
}

// takeList takes the members of a basicList of MPLS labels, VLAN ids or egress interfaces. It ignores other lists.
func (v *Flow) takeList(list *ipfix.List) {
	var i uint8
	for member := range list.Values {
		switch {
		case list.Field.ID == ipfix.MPLSTopLabelStackSection && len(member) == 3:
			v.PushLabel(flow.LabelEntry(member))
		case list.Field.ID == ipfix.Dot1qVlanId:
			v.takeVLAN(i, ipfix.Unsigned(member))
		case list.Field.ID == ipfix.EgressInterface:
			v.Egress = append(v.Egress, uint32(ipfix.Unsigned(member)))
			v.EgressSemantic = list.Semantic
		}
		i = min(i+1, flow.MaxVLANs)
	}
}

// completeKey puts the ICMP type and code in the place of the destination port, and adds the labels and the egress
// interface that came in fields of their own.
func (v *scratch) completeKey(p *plan) {
	switch {
	case !v.IsICMP():
		v.setPresence(HasICMPType, false)
	case v.HasAll(HasICMPType): // the port fields may then hold something else, such as an echo id
		v.SrcPort, v.DstPort = 0, v.icmp
	default: // many exporters put the type in the destination port; 0 may also mean that this one doesn't
		v.setPresence(HasICMPType, v.DstPort != 0)
	}
	if !p.isRare {
		return
	}
	// The stack ends where PushLabel takes no more, or at zeros, with which some exporters fill the unused labels.
	for i := int(v.LabelCount); i == int(v.LabelCount) && i < len(v.labelStack); i++ {
		if v.labelStack[i] == (flow.LabelEntry{}) {
			break
		}
		v.PushLabel(v.labelStack[i])
	}
	if len(v.Egress) == 0 && v.firstEgress != 0 {
		v.Egress = append(v.Egress, v.firstEgress)
	}
}

// completeCounts sets the four counts of the view, scaled by its sampling rate if scale is set. It prefers a delta to
// a fallback, and takes a running total only where the record has nothing else.
func (v *scratch) completeCounts(p *plan, scale bool) {
	n := &v.counts // the results go to the slots of the deltas, which come first
	if p.hasFallbacks {
		for quantity := range quantities {
			n[quantity] = cmp.Or(n[delta+quantity], n[fallback+quantity])
			if has := HasPackets << quantity; p.totals&has != 0 && n[quantity] == 0 {
				n[quantity] = n[total+quantity]
				v.totals |= has
				v.Has |= HasTotals
			}
		}
	}
	v.isScaled = scale
	for quantity := 0; scale && quantity < quantities; quantity++ {
		n[quantity] = Scaled(n[quantity], v.Sampling)
	}
	v.Packets, v.Octets = n[packets], n[octets]
	v.ReversePackets, v.ReverseOctets = n[reversePackets], n[reverseOctets]
}
