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
	"flowprobe/internal/ipfix"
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

// usualFlowWidths are the widths of flowColumns that hold most IPv4 flows. A table starts with them if its first
// rows must be printed before the others are known.
var usualFlowWidths = []int{10, 12, 7, 5, 21, 21, 7, 11, 0}

// zoneName returns a short name for a zone, such as Berlin. Unlike an abbreviation such as CET, it is right all
// year.
func zoneName(zone *time.Location) string {
	name := zone.String()
	return strings.Replace(name[strings.LastIndex(name, "/")+1:], "Local", "local", 1)
}

// flowRow returns the cells that describe a flow. The record must have its Values.
func flowRow(r *ipfix.Record, v *view.Flow, zone *time.Location, terminalWidth int) []string {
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
		notes(r, v, terminalWidth),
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
func notes(r *ipfix.Record, v *view.Flow, terminalWidth int) string {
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
	if v.Event != 0 {
		notes = append(notes, v.Event.String())
	}
	notes = append(notes, translationNotes(v)...)
	if v.IsAggregated() {
		notes = append(notes, describeAggregate(v))
	}
	if len(v.Name) > 0 {
		width := maxText
		if terminalWidth > 0 {
			width = min(max(terminalWidth-indent, minText), maxText)
		}
		notes = append(notes, cutText(string(escape.Append(nil, v.Name, false)), width))
	}
	if failure := dnsFailure(r); failure != "" {
		notes = append(notes, failure)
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
		var reply view.Flow
		if v.Reply(&reply) && reply.TCPFlags != 0 && reply.TCPFlags != v.TCPFlags {
			notes = append(notes, string(flow.AppendTCPFlags(nil, reply.TCPFlags)))
		}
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
	if v.HasAll(view.HasFalseTime) {
		notes = append(notes, "time estimated")
	}
	return strings.Join(notes, " ")
}
