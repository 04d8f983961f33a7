package field

import (
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// Shorts is the one table of short fields, from which filters, rankings, columns, help and completion all come. Named
// makes prefixes such as src/24 on demand. Parquet's columns are in this order, so a new field goes last.
var Shorts = slices.Concat(leading(firstShorts), laterShorts)

// firstShorts are the fields whose columns come before the elements'. One more would move released columns.
var firstShorts = []Short{
	timeField("start", func(v *view.Flow) time.Time { return v.Start }).
		means("when the flow began", "time", "tstart"),
	timeField("end", func(v *view.Flow) time.Time { return v.End }).means("when the flow ended", "tend"),
	newField("duration", Real, view.Times, func(b []byte, v *view.Flow) []byte {
		return appendReal(b, float64(v.Duration)/1e9, v.HasAll(view.HasDuration))
	}).means("how long the flow lasted, in seconds"),

	addressField("src", view.HasSrc).means("the source address", "srcip", "sip", "source"),
	addressField("dst", view.HasDst).means("the destination address", "dstip", "dip", "destination"),
	unsignedField("sport", ipfix.TypeUnsigned16, view.Transport, func(v *view.Flow) (uint64, bool) {
		return portOf(v, view.HasSrcPort, v.SrcPort)
	}).means("the source port", "srcport"),
	unsignedField("dport", ipfix.TypeUnsigned16, view.Transport, func(v *view.Flow) (uint64, bool) {
		return portOf(v, view.HasDstPort, v.DstPort)
	}).means("the destination port", "dstport"),
	unsignedField("proto", ipfix.TypeUnsigned8, view.Transport, func(v *view.Flow) (uint64, bool) {
		return uint64(v.Protocol), v.HasAll(view.HasProtocol)
	}).means("the IP protocol", "protocol"),

	unsignedField("packets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) {
		return v.Packets, v.HasAll(view.HasPackets)
	}).means("the packets that src sent"),
	unsignedField("octets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) {
		return v.Octets, v.HasAll(view.HasOctets)
	}).means("the octets that src sent", "bytes"),
	unsignedField("rpackets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) {
		if v.IsReply { // both directions have the value of the record
			return v.Packets, v.HasAll(view.HasPackets)
		}
		return v.ReversePackets, v.HasAll(view.HasReversePackets)
	}).means("the packets that dst sent back, in a biflow").withoutColumn(), // the reply has a row of its own
	unsignedField("roctets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) {
		if v.IsReply { // both directions have the value of the record
			return v.Octets, v.HasAll(view.HasOctets)
		}
		return v.ReverseOctets, v.HasAll(view.HasReverseOctets)
	}).means("the octets that dst sent back, in a biflow").withoutColumn(),

	stringField("flags", view.Transport, func(b []byte, v *view.Flow) ([]byte, bool) {
		return flow.AppendTCPFlags(b, v.TCPFlags), v.HasAll(view.HasFlags)
	}).means("the TCP flags, as letters"),
	unsignedField("icmp", ipfix.TypeUnsigned8, view.Transport, func(v *view.Flow) (uint64, bool) {
		return uint64(v.DstPort >> 8), v.HasAll(view.HasICMPType)
	}).means("the ICMP type"),

	unsignedField("vlan", ipfix.TypeUnsigned16, view.Rest, func(v *view.Flow) (uint64, bool) {
		return uint64(v.VLANs[0]), v.VLANCount > 0
	}).means("the outermost VLAN id"),
	listField("vlans",
		func(v *view.Flow) int { return int(v.VLANCount) },
		func(v *view.Flow, i int) uint32 { return uint32(v.VLANs[i]) }).means("all VLAN ids"),
	unsignedField("label", ipfix.TypeUnsigned32, view.Labels, func(v *view.Flow) (uint64, bool) {
		return uint64(v.TopLabel(0)), v.LabelCount > 0
	}).means("the top MPLS label", "mpls"),
	listField("labels",
		func(v *view.Flow) int { return int(v.LabelCount) },
		func(v *view.Flow, i int) uint32 { return v.Label(i) }).means("all MPLS labels"),
	unsignedField("vni", ipfix.TypeUnsigned32, view.Rest, func(v *view.Flow) (uint64, bool) {
		return uint64(v.TunnelID), v.Tunnel != flow.NoTunnelID
	}).means("the id of any tunnel"),

	unsignedField("ingress", ipfix.TypeUnsigned32, view.Rest, func(v *view.Flow) (uint64, bool) {
		return uint64(v.Ingress), v.HasAll(view.HasIngress)
	}).means("the ingress interface"),
	unsignedField("egress", ipfix.TypeUnsigned32, view.Rest, func(v *view.Flow) (uint64, bool) {
		if len(v.Egress) == 0 {
			return 0, false
		}
		return uint64(v.Egress[0]), true
	}).means("the first egress interface"),
	listField("egresses",
		func(v *view.Flow) int { return len(v.Egress) },
		func(v *view.Flow, i int) uint32 { return v.Egress[i] }).means("all egress interfaces"),
	macField("smac", view.HasSrcMAC, 6).means("the source MAC address"),
	macField("dmac", view.HasDstMAC, 0).means("the destination MAC address"),

	newField("sampling", Real, view.Counts, func(b []byte, v *view.Flow) []byte {
		return appendReal(b, v.Sampling, v.Sampling > 0)
	}).means("N if one packet in N was counted"),
	stringField("exporter", view.Rest, func(b []byte, v *view.Flow) ([]byte, bool) {
		return append(b, v.Exporter...), v.Exporter != ""
	}).means("the exporter's address, or the probe's host", "router"),
	// The name is put in lower case, so that its spellings fall into one group.
	stringField("name", view.Rest, func(b []byte, v *view.Flow) ([]byte, bool) {
		for _, c := range flow.HostName(v.Name) {
			if c >= 'A' && c <= 'Z' {
				c += 'a' - 'A'
			}
			b = append(b, c)
		}
		return b, v.Name != nil
	}).means("the server's name, the DNS question or the HTTP host", "sni"),
}

// laterShorts are the other fields. A new one goes at the end.
var laterShorts = []Short{
	eitherField("host", addressField("src", view.HasSrc), addressField("dst", view.HasDst)).
		means("either address; a flow counts for both", "ip", "addr", "address").withoutColumn(),
	pairField("pair", addressField("src", view.HasSrc), addressField("dst", view.HasDst)).
		means("the two addresses, whichever sent", "conversation").withoutColumn(),
	newField("service", Service, view.Transport, appendService).
		means("the protocol and the server's port, such as tcp/443", "port"),

	natAddressField("nat.src", flow.Source).means("the source address after translation"),
	natPortField("nat.sport", flow.Source).means("the source port after translation"),
	natAddressField("nat.dst", flow.Destination).means("the destination address after translation"),
	natPortField("nat.dport", flow.Destination).means("the destination port after translation"),
	stringField("event", view.Rest, func(b []byte, v *view.Flow) ([]byte, bool) {
		return append(b, v.Event.String()...), v.Event != 0
	}).means("what a NAT or a firewall did, such as denied"),
}
