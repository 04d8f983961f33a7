package filter

// This file says what each leaf of an expression means. MatchRecord and Bound are faster ways to the common ones.

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"flowprobe/internal/flow"
)

// holds reports whether a leaf is true of a packet, or of a record. r is nil for a packet.
func (n *node) holds(p *flow.Packet, r *Record) bool {
	switch n.op {
	case opVersion:
		return n.hasNumber(uint64(p.Version))
	case opProtocol:
		return n.hasNumber(uint64(p.Protocol))
	case opSrcNet:
		return n.hasEnd(p, r, flow.Source, &p.Src)
	case opDstNet:
		return n.hasEnd(p, r, flow.Destination, &p.Dst)
	case opSrcPort:
		return p.HasPorts() && n.hasNumber(uint64(p.SrcPort))
	case opDstPort:
		return p.HasPorts() && n.hasNumber(uint64(p.DstPort))
	case opVLAN:
		return slices.ContainsFunc(p.VLANs[:p.VLANCount], func(id uint16) bool { return n.hasNumber(uint64(id)) })
	case opMPLS:
		for i := range int(p.LabelCount) {
			if n.hasNumber(uint64(p.Label(i))) {
				return true
			}
		}
		return false
	case opIngress:
		isMissing := p.Ingress == 0 && r != nil && r.LacksIngress
		return !p.Outbound && !isMissing && n.hasNumber(uint64(p.Ingress))
	case opTunnel:
		return p.Tunnel != flow.NoTunnelID && n.hasNumber(uint64(p.TunnelID))
	case opSrcMAC:
		return n.hasNumber(MACNumber(p.MACs[6:]))
	case opDstMAC:
		return n.hasNumber(MACNumber(p.MACs[:6]))
	case opFlags:
		return uint64(p.TCPFlags)&n.low == n.low && p.Protocol == flow.TCP
	case opField:
		if r == nil {
			value, has := n.field.Syntax().OfPacket(p)
			return has && n.hasNumber(value)
		}
	}
	return n.holdsForRecord(r)
}

// holdsForRecord is holds for the operators that read a Record.
func (n *node) holdsForRecord(r *Record) bool {
	switch n.op {
	case opEgress:
		return slices.ContainsFunc(r.Egress, func(id uint32) bool { return n.hasNumber(uint64(id)) })
	case opPackets:
		return slices.ContainsFunc(r.Packets, n.hasNumber)
	case opOctets:
		return slices.ContainsFunc(r.Octets, n.hasNumber)
	case opDuration:
		return r.HasDuration && n.hasNumber(uint64(max(r.Duration, 0)))
	case opName:
		return len(r.Name) > 0 && n.hasName(flow.HostName(r.Name))
	case opNATSrcNet, opNATDstNet:
		return r.NAT != nil && n.hasAddress(r.NAT.Addrs[n.op-opNATSrcNet])
	case opNATSrcPort, opNATDstPort:
		return r.NAT != nil && n.hasTranslatedPort(r.NAT, flow.Side(n.op-opNATSrcPort))
	}
	values := r.Fields.Values(n.field)
	return slices.ContainsFunc(values.Numbers, n.hasNumber) || slices.ContainsFunc(values.Addresses, n.hasAddress) ||
		slices.ContainsFunc(values.Texts, n.hasText)
}

// MACNumber returns the Number that stands for a MAC address.
func MACNumber(mac []byte) uint64 {
	return uint64(binary.BigEndian.Uint16(mac))<<32 | uint64(binary.BigEndian.Uint32(mac[2:]))
}

func (n *node) hasNumber(value uint64) bool {
	if n.numbers != nil {
		return n.numbers.has(value)
	}
	return value-n.low <= n.high-n.low
}

func (n *node) hasAddress(addr netip.Addr) bool {
	if n.addresses != nil {
		return n.addresses.has(addr)
	}
	return n.net.Contains(addr)
}

// hasEnd reports whether the leaf has addr, the address of one side of p.
func (n *node) hasEnd(p *flow.Packet, r *Record, side flow.Side, addr *[16]byte) bool {
	if n.addresses != nil {
		return n.addresses.hasInTuple(p.Version, addr) && (r == nil || !r.LacksAddress[side])
	}
	return p.Version != 0 && n.net.Contains(addressOf(p, side))
}

func addressOf(p *flow.Packet, side flow.Side) netip.Addr {
	if side == flow.Source {
		return p.SrcAddr()
	}
	return p.DstAddr()
}

func (n *node) hasText(text []byte) bool {
	if n.texts != nil {
		return n.texts.has(text)
	}
	switch {
	case string(text) == n.text:
		return n.orders&equalOrder != 0
	case string(text) < n.text:
		return n.orders&lessOrder != 0
	}
	return n.orders&greaterOrder != 0
}

// hasName reports whether the leaf has a name, or a name above it.
func (n *node) hasName(name []byte) bool {
	if n.texts != nil {
		return n.texts.hasDomainOf(name)
	}
	at := len(name) - len(n.text)
	return n.orders == anyOrder ||
		at >= 0 && (at == 0 || name[at-1] == '.') && bytes.EqualFold(name[at:], []byte(n.text))
}

// hasTranslatedPort reports whether the leaf has the port of one side after translation, or a port of its block.
func (n *node) hasTranslatedPort(t *Translation, side flow.Side) bool {
	switch {
	case t.Ports[side] != 0 && n.hasNumber(uint64(t.Ports[side])):
		return true
	case t.Blocks[side] == nil:
		return false
	case n.numbers != nil:
		return blockMeets(t.Blocks[side], n.numbers.ranges)
	}
	return blockMeets(t.Blocks[side], []numberRange{{n.low, n.high}})
}

// blockMeets reports whether a block has a port in any of some sorted ranges.
func blockMeets(block PortBlock, ranges []numberRange) bool {
	const maxPort = 0xffff
	if len(ranges) == 0 || ranges[0].low > maxPort ||
		!block.HasPortIn(uint16(ranges[0].low), uint16(min(ranges[len(ranges)-1].high, maxPort))) {
		return false
	}
	half := len(ranges) / 2
	return half == 0 || blockMeets(block, ranges[:half]) || blockMeets(block, ranges[half:])
}
