package report

import (
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/cli/escape"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix/view"
)

// flowColumns returns the columns that flowRow fills.
func flowColumns(zone *time.Location) []Column {
	return []Column{
		{Title: "DATE", Optional: 2, Heading: true},
		{Title: "START (" + zoneName(zone) + ")"},
		{Title: "SECONDS", Right: true, Optional: 1},
		{Title: "PROTO"},
		{Title: "SOURCE", Endpoint: true},
		{Title: "DESTINATION", Endpoint: true},
		{Title: "PACKETS", Right: true},
		{Title: "OCTETS", Right: true},
		{Title: "NOTES", Trailing: true},
	}
}

// zoneName returns a short name for a zone, such as Berlin. Unlike an abbreviation such as CET, it is right all
// year.
func zoneName(zone *time.Location) string {
	name := zone.String()
	return strings.Replace(name[strings.LastIndex(name, "/")+1:], "Local", "local", 1)
}

// flowRow returns the cells that describe a flow.
func flowRow(v *view.Flow, zone *time.Location) []string {
	date, start := "-", "-"
	if !v.Start.IsZero() {
		date = v.Start.In(zone).Format(time.DateOnly)
		start = v.Start.In(zone).Format("15:04:05.000")
	}
	return []string{
		date,
		start,
		cellOrDash(v, view.HasDuration, strconv.FormatFloat(v.Duration.Seconds(), 'f', 3, 64)),
		cellOrDash(v, view.HasProtocol, flow.ProtocolName(v.Protocol)),
		cellOrDash(v, view.HasSrc, endpoint(v, v.SrcAddr(), view.HasSrcPort, v.SrcPort)),
		cellOrDash(v, view.HasDst, endpoint(v, v.DstAddr(), view.HasDstPort, v.DstPort)),
		cellOrDash(v, view.HasPackets, units.Count(v.Packets)),
		cellOrDash(v, view.HasOctets, units.Count(v.Octets)),
		notes(v),
	}
}

// cellOrDash returns cell if the record has the needed value, and a dash otherwise.
func cellOrDash(v *view.Flow, needed view.Presence, cell string) string {
	if v.HasAll(needed) {
		return cell
	}
	return "-"
}

// endpoint formats an address, with its port if the record has one and the protocol is unknown or has ports.
func endpoint(v *view.Flow, addr netip.Addr, hasPort view.Presence, port uint16) string {
	if v.HasAll(hasPort) && (v.HasPorts() || !v.HasAll(view.HasProtocol)) {
		return netip.AddrPortFrom(addr, port).String()
	}
	return addr.String()
}

// oneIn describes a sampling rate.
func oneIn(rate float64) string {
	if rate != math.Round(rate) {
		return "1 in " + strconv.FormatFloat(math.Round(100*rate)/100, 'f', -1, 64)
	}
	return "1 in " + units.Count(uint64(rate))
}

// describeAggregate returns the note for an aggregated record. If the record keeps only a prefix of an address, the
// note names that prefix's side and length.
func describeAggregate(v *view.Flow) string {
	for side, name := range [flow.Sides]string{"src", "dst"} {
		if length := int(v.PrefixLengths[side]); length > 0 && length < v.SrcAddr().BitLen() {
			return fmt.Sprintf("aggregated by %s/%d", name, length)
		}
	}
	return "aggregated"
}

// notes returns the last cell of a flow's row: whatever the record says that has no column of its own.
func notes(v *view.Flow) string {
	var notes []string
	addList := func(name string, n int, member func(int) uint32) {
		members := make([]string, n)
		for i := range members {
			members[i] = strconv.FormatUint(uint64(member(i)), 10)
		}
		if n > 0 {
			notes = append(notes, name+" "+strings.Join(members, ","))
		}
	}
	if v.HasAll(view.HasFalseTime) {
		notes = append(notes, "time estimated")
	}
	if v.IsAggregated() {
		notes = append(notes, describeAggregate(v))
	}
	if len(v.Name) > 0 {
		notes = append(notes, string(escape.Append(nil, v.Name, false)))
	}
	if v.TCPFlags != 0 {
		notes = append(notes, string(flow.AppendTCPFlags(nil, v.TCPFlags)))
	}
	if v.HasAll(view.HasICMPType) {
		notes = append(notes, fmt.Sprintf("type %d/%d", v.DstPort>>8, v.DstPort&0xff))
	}
	if v.ReversePackets > 0 || v.ReverseOctets > 0 {
		packets := cellOrDash(v, view.HasReversePackets, units.Count(v.ReversePackets))
		octets := cellOrDash(v, view.HasReverseOctets, units.Count(v.ReverseOctets))
		notes = append(notes, "reply "+packets+"/"+octets)
	}
	if v.Tunnel != flow.NoTunnelID {
		notes = append(notes, fmt.Sprint(v.Tunnel, " ", v.TunnelID))
	}
	addList("vlan", int(v.VLANCount), func(i int) uint32 { return uint32(v.VLANs[i]) })
	addList("mpls", int(v.LabelCount), v.Label)
	out := "out"
	if len(v.Egress) > 1 {
		out += " " + v.EgressSemantic.Name()
	}
	addList(out, len(v.Egress), func(i int) uint32 { return v.Egress[i] })
	if v.HasAll(view.HasTotals) {
		notes = append(notes, "total")
	}
	if v.Sampling > 1 {
		notes = append(notes, "sampled "+oneIn(v.Sampling))
	}
	return strings.Join(notes, " ")
}
