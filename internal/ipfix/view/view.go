// Package view is the one reading of a record. Whatever exporter wrote it, this
// package says when its flow began and ended, who talked, and how much.
package view

import (
	"cmp"
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Flow is what a data record of any exporter says about its flow. What it
// doesn't say is zero.
type Flow struct {
	flow.Packet                   // only Key, Deep and TCPFlags are set
	Start, End                    time.Time
	Packets, Octets               uint64
	ReversePackets, ReverseOctets uint64
	Egress                        []uint32
	EgressSemantic                ipfix.Semantic
}

// Lazy returns the view of a record. It is worked out only if someone asks.
type Lazy = func() *Flow

// Viewer makes views of the records of one session, which it must see in order,
// options records included. The zero value is ready.
type Viewer struct {
	// Sampling is the highest sampling interval that was seen.
	Sampling uint64

	view       Flow
	exportTime time.Time
	boots      map[uint32]time.Time // by domain
	// Of the current record:
	boot     time.Time
	uptimes  [2][]byte // of its start and end
	duration time.Duration
	stack    [10][]byte
}

// View returns the view of r, which is valid until the next call.
func (w *Viewer) View(r *ipfix.Record) *Flow {
	v, domain := &w.view, r.Header.Domain
	*w = Viewer{Sampling: w.Sampling, boots: w.boots, view: Flow{Egress: v.Egress[:0]}, exportTime: time.Unix(int64(r.Header.ExportTime), 0).UTC()}
	for i, f := range r.Template.Fields {
		if b := r.Values[i]; !v.takeKey(f.ID, b) && !w.takeCount(f.ID, ipfix.Unsigned(b)) {
			w.takeTime(f.ID, b)
		}
	}
	if w.boot.IsZero() && w.boots != nil {
		w.boot = w.boots[domain]
	} else if r.Template.IsOptions() && !w.boot.IsZero() {
		if w.boots == nil || len(w.boots) > 1<<12 {
			w.boots = map[uint32]time.Time{}
		}
		w.boots[domain] = w.boot
	}
	w.completeTimes()
	// Some exporters fill the unused labels with zeros.
	for i := int(v.LabelCount); i == int(v.LabelCount) && i < len(w.stack) && len(w.stack[i]) >= 3 && ipfix.Unsigned(w.stack[i]) != 0; i++ {
		v.PushLabel(flow.Section(w.stack[i]))
	}
	return v
}

func (v *Flow) takeKey(id ipfix.ElementID, b []byte) bool {
	switch n := ipfix.Unsigned(b[max(0, len(b)-8):]); id {
	case ipfix.SourceIPv4Address, ipfix.SourceIPv6Address:
		v.takeAddress(&v.Src, b)
	case ipfix.DestinationIPv4Address, ipfix.DestinationIPv6Address:
		v.takeAddress(&v.Dst, b)
	case ipfix.ProtocolIdentifier:
		v.Protocol = uint8(n)
	case ipfix.SourceTransportPort, ipfix.UDPSourcePort, ipfix.TCPSourcePort:
		v.SrcPort = cmp.Or(v.SrcPort, uint16(n))
	case ipfix.DestinationTransportPort, ipfix.UDPDestinationPort, ipfix.TCPDestinationPort, ipfix.ICMPTypeCodeIPv4, ipfix.ICMPTypeCodeIPv6:
		v.DstPort = cmp.Or(v.DstPort, uint16(n))
	case ipfix.ICMPTypeIPv4, ipfix.ICMPTypeIPv6:
		v.DstPort |= uint16(n) << 8
	case ipfix.ICMPCodeIPv4, ipfix.ICMPCodeIPv6:
		v.DstPort |= uint16(n)
	case ipfix.TCPControlBits:
		v.TCPFlags = uint8(n)
	case ipfix.GreKey:
		v.Tunnel, v.TunnelID = flow.GREKey, uint32(n)
	case ipfix.GtpuTEid:
		v.Tunnel, v.TunnelID = flow.TEID, uint32(n)
	case ipfix.Layer2SegmentId:
		v.Tunnel, v.TunnelID = flow.VNI, uint32(n)
		if n < ipfix.SegmentVNI {
			v.Tunnel = flow.ERSPANSession
		}
	case ipfix.VLANId, ipfix.Dot1qVlanId:
		v.takeVLAN(0, n)
	case ipfix.Dot1qCustomerVlanId:
		v.takeVLAN(1, n)
	case ipfix.BasicList:
		if list, err := ipfix.ParseList(b); err == nil {
			v.takeList(&list)
		}
	default:
		return false
	}
	return true
}

// takeVLAN ignores 0, which most exporters give for untagged frames.
func (v *Flow) takeVLAN(i uint8, id uint64) {
	if id != 0 && i < flow.MaxVLANs {
		v.VLANs[i], v.VLANCount = uint16(id), max(v.VLANCount, i+1)
	}
}

// takeAddress passes over the zeros in a template that has both families.
func (v *Flow) takeAddress(to *[16]byte, b []byte) {
	isZero := !slices.ContainsFunc(b, func(c byte) bool { return c != 0 })
	if (len(b) == 4 || len(b) == 16) && (!isZero || v.Version == 0) {
		copy(to[:], b)
		if len(b) == 4 {
			v.Version = 4
		} else {
			v.Version = 6
		}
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

// takeCount prefers the delta counters to their stand-ins.
func (w *Viewer) takeCount(id ipfix.ElementID, n uint64) bool {
	switch v := &w.view; id {
	case ipfix.PacketDeltaCount:
		v.Packets = n
	case ipfix.OctetDeltaCount:
		v.Octets = n
	case ipfix.PacketTotalCount, ipfix.InitiatorPackets, ipfix.PostPacketDeltaCount:
		v.Packets = cmp.Or(v.Packets, n)
	case ipfix.OctetTotalCount, ipfix.InitiatorOctets, ipfix.PostOctetDeltaCount:
		v.Octets = cmp.Or(v.Octets, n)
	case ipfix.PacketDeltaCount.Reverse(), ipfix.PacketTotalCount.Reverse(), ipfix.ResponderPackets:
		v.ReversePackets = cmp.Or(v.ReversePackets, n)
	case ipfix.OctetDeltaCount.Reverse(), ipfix.OctetTotalCount.Reverse(), ipfix.ResponderOctets:
		v.ReverseOctets = cmp.Or(v.ReverseOctets, n)
	case ipfix.SamplingInterval, ipfix.SamplerRandomInterval:
		w.Sampling = max(w.Sampling, n)
	default:
		return false
	}
	return true
}

func (w *Viewer) takeTime(id ipfix.ElementID, b []byte) {
	set := func(to *time.Time, t ipfix.Type) {
		if t.Valid(b) {
			*to = t.Time(b)
		}
	}
	switch v, n := &w.view, time.Duration(uint32(ipfix.Unsigned(b))); {
	case id >= ipfix.FlowStartSeconds && id <= ipfix.FlowEndNanoseconds: // a start and an end for each precision
		set([]*time.Time{&v.Start, &v.End}[id%2], ipfix.TypeDateTimeSeconds+ipfix.Type(id-ipfix.FlowStartSeconds)/2)
	case id >= ipfix.ObservationTimeSeconds && id <= ipfix.ObservationTimeNanoseconds && v.End.IsZero():
		set(&v.End, ipfix.TypeDateTimeSeconds+ipfix.Type(id-ipfix.ObservationTimeSeconds))
	case id == ipfix.FlowStartDeltaMicroseconds:
		v.Start = w.exportTime.Add(-n * time.Microsecond)
	case id == ipfix.FlowEndDeltaMicroseconds:
		v.End = w.exportTime.Add(-n * time.Microsecond)
	case id == ipfix.FlowStartSysUpTime || id == ipfix.FlowEndSysUpTime:
		w.uptimes[ipfix.FlowStartSysUpTime-id] = b
	case id == ipfix.SystemInitTimeMilliseconds:
		set(&w.boot, ipfix.TypeDateTimeMilliseconds)
	case id == ipfix.FlowDurationMilliseconds:
		w.duration = n * time.Millisecond
	case id == ipfix.FlowDurationMicroseconds:
		w.duration = n * time.Microsecond
	case id >= ipfix.MPLSTopLabelStackSection && id <= ipfix.MPLSLabelStackSection10:
		w.stack[id-ipfix.MPLSTopLabelStackSection] = b
	}
}

// completeTimes works out whichever of the start and the end was not given.
func (w *Viewer) completeTimes() {
	const wrap = 1 << 32 * time.Millisecond
	v := &w.view
	for i, t := range []*time.Time{&v.Start, &v.End} {
		if t.IsZero() && w.uptimes[i] != nil && !w.boot.IsZero() {
			// Uptime wraps every 49 days. The turn nearest to the export is meant,
			// unless the exporter's clocks are far apart, as when it reads a capture.
			*t = w.boot.Add(time.Duration(uint32(ipfix.Unsigned(w.uptimes[i]))) * time.Millisecond)
			if turns := w.exportTime.Sub(*t).Round(wrap); w.exportTime.Sub(t.Add(turns)).Abs() < 24*time.Hour {
				*t = t.Add(turns)
			}
		}
	}
	if v.Start.IsZero() && !v.End.IsZero() {
		v.Start = v.End.Add(-w.duration)
	} else if v.End.IsZero() && !v.Start.IsZero() {
		v.End = v.Start.Add(w.duration)
	}
}
