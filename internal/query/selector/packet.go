package selector

import (
	"flowprobe/internal/filter"
	"flowprobe/internal/flow"
	"flowprobe/internal/query/field"
)

// packetFields has the fields that a packet can answer before it is metered, beyond the filter's own words. Each gives
// what the field will be in the packet's record. They run for each packet, so they must not allocate.
var packetFields = map[string]func(*flow.Packet) (uint64, bool){
	"proto":              protocolOf,
	"protocolIdentifier": protocolOf,

	"sport": func(p *flow.Packet) (uint64, bool) { return portOf(p, p.SrcPort), true },
	"dport": func(p *flow.Packet) (uint64, bool) { return portOf(p, p.DstPort), true },
	"icmp":  func(p *flow.Packet) (uint64, bool) { return uint64(p.DstPort >> 8), p.IsICMP() },
	"vlan":  func(p *flow.Packet) (uint64, bool) { return uint64(p.VLANs[0]), p.VLANCount > 0 },
	"label": func(p *flow.Packet) (uint64, bool) { return uint64(p.TopLabel(0)), p.LabelCount > 0 },
	"smac":  func(p *flow.Packet) (uint64, bool) { return macOf(p.MACs[6:]) },
	"dmac":  func(p *flow.Packet) (uint64, bool) { return macOf(p.MACs[:6]) },
	"service": func(p *flow.Packet) (uint64, bool) {
		return orderOfService(p.Protocol, field.ServerPort(p.SrcPort, p.DstPort), p.HasPorts()), true
	},
}

func protocolOf(p *flow.Packet) (uint64, bool) { return uint64(p.Protocol), true }

// portOf returns 0 for ICMP, whose key has the type and code in place of a port.
func portOf(p *flow.Packet, port uint16) uint64 {
	if p.IsICMP() {
		return 0
	}
	return uint64(port)
}

// macOf takes zeros for no address, which is what a link without MAC addresses gives.
func macOf(mac []byte) (uint64, bool) {
	n := filter.MACNumber(mac)
	return n, n != 0
}
