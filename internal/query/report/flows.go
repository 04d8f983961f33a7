package report

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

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

// zoneName is short, and holds all year.
func zoneName(zone *time.Location) string {
	name := zone.String()
	return strings.Replace(name[strings.LastIndex(name, "/")+1:], "Local", "local", 1)
}

// flowRow returns the cells that describe a flow.
func flowRow(v *view.Flow, zone *time.Location) []string {
	date, start, seconds := "-", "-", "-"
	if !v.Start.IsZero() {
		date, start = v.Start.In(zone).Format(time.DateOnly), v.Start.In(zone).Format("15:04:05.000")
		seconds = strconv.FormatFloat(v.End.Sub(v.Start).Seconds(), 'f', 3, 64)
	}
	return []string{
		date, start, seconds, flow.ProtocolName(v.Protocol),
		endpoint(v, v.SrcAddr(), v.SrcPort), endpoint(v, v.DstAddr(), v.DstPort),
		units.Count(v.Packets), units.Count(v.Octets), notes(v),
	}
}

func endpoint(v *view.Flow, addr netip.Addr, port uint16) string {
	switch {
	case v.Version == 0:
		return "-"
	case v.HasPorts():
		return netip.AddrPortFrom(addr, port).String()
	}
	return addr.String()
}

func notes(v *view.Flow) string {
	var notes []string
	list := func(name string, n int, member func(int) uint32) {
		members := make([]string, n)
		for i := range members {
			members[i] = strconv.FormatUint(uint64(member(i)), 10)
		}
		if n > 0 {
			notes = append(notes, name+" "+strings.Join(members, ","))
		}
	}
	if v.TCPFlags != 0 {
		notes = append(notes, tcpFlags(v.TCPFlags))
	}
	if v.IsICMP() {
		notes = append(notes, fmt.Sprintf("type %d/%d", v.DstPort>>8, v.DstPort&0xff))
	}
	if v.ReversePackets > 0 {
		notes = append(notes, "reply "+units.Count(v.ReversePackets)+"/"+units.Count(v.ReverseOctets))
	}
	if v.Tunnel != flow.NoTunnelID {
		notes = append(notes, fmt.Sprint(v.Tunnel, " ", v.TunnelID))
	}
	list("vlan", int(v.VLANCount), func(i int) uint32 { return uint32(v.VLANs[i]) })
	list("mpls", int(v.LabelCount), v.Label)
	out := "out"
	if len(v.Egress) > 1 {
		out += " " + v.EgressSemantic.Name()
	}
	list(out, len(v.Egress), func(i int) uint32 { return v.Egress[i] })
	return strings.Join(notes, " ")
}

func tcpFlags(flags uint8) (letters string) {
	for bit, letter := range "FSRPAUEC" {
		if flags>>bit&1 != 0 {
			letters += string(letter)
		}
	}
	return letters
}
