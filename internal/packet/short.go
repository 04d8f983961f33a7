package packet

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

const (
	// shortest is an IPv4 header and one of UDP.
	shortest = 20 + 8
	// maxShortTunnels lets a mirror's tunnel carry one more.
	maxShortTunnels = 2
)

// short decodes what mirror ports carry all day straight into a brief: whole
// TCP and UDP packets without IP options, under tags, a few labels, ERSPAN,
// VXLAN or GTP. It reports false for any other frame, which the layers then decode. A
// test holds the two ways to the same result.
func (d *Decoder) short(f *Frame, out *flow.Descriptors, i int) bool {
	if f.LinkType != Ethernet || f.SegmentSize != 0 {
		return false
	}
	p, context := &out.Packets[i], flow.Inbound(f.Interface)
	p.Time, p.Count, p.LabelBits, p.Rare = f.Time, 1, 0, 0
	if f.Outbound {
		context, out.Extras[i].Egress, p.Rare = flow.Outbound(), f.Interface, 1
	}
	if f.Tagged {
		context = context.WithVLAN(f.VLAN)
	}
	b, wire, inner := f.Data, max(int(f.Length), len(f.Data)), uint16(etherBridged)
	for range 1 + maxShortTunnels {
		typ, at := inner, 0
		if inner == etherBridged && len(b) >= 14 {
			(*flow.MACs)(b).CopyTo(&p.MACs)
			typ, at = be16(b[12:]), 14
			if typ != etherIPv4 && typ != etherIPv6 {
				context, typ, at = shortTags(context, p, b, wire)
			}
		}
		ip, length, protocol, rest := b[at:], 0, uint8(0), uint64(0)
		if typ == etherIPv4 && len(ip) >= shortest && ip[0] == 0x45 && be16(ip[6:])&0x3fff == 0 {
			p.Key.Addresses, p.TOS, p.TTL = binary.BigEndian.Uint64(ip[12:]), ip[1], ip[8]
			b, length, protocol = ip[20:], int(be16(ip[2:]))-20, ip[9]
			p.Octets, d.found.serial = uint32(length+20), uint64(be32(ip[4:]))
		} else if typ == etherIPv6 && len(ip) >= 40+8 && ip[0]>>4 == 6 {
			p.Key.Addresses = d.Interner.PackIPv6(&out.Addresses[i], (*[16]byte)(ip[8:]), (*[16]byte)(ip[24:]))
			p.TOS, p.TTL = uint8(be16(ip)>>4), ip[7]
			b, length, protocol, rest = ip[40:], int(be16(ip[4:])), ip[6], flow.IsIPv6
			p.Octets, d.found.serial = uint32(length+40), 0
		}
		if length < 8 {
			return false
		}
		b = b[:min(len(b), length)]
		ports := be32(b)
		switch {
		case protocol == flow.UDP && !d.tunnelPorts.either(uint16(ports>>16), uint16(ports)):
			p.TCPFlags = 0
		case protocol == flow.TCP && length >= 20 && len(b) > 13:
			p.TCPFlags = b[13]
		default:
			context, inner, at = d.shortTunnel(context, protocol, b, length)
			if at == 0 {
				return false
			}
			b, wire = b[at:], length-at
			continue
		}
		number := d.Interner.Recall(context)
		if number == 0 {
			number = d.Interner.Number(context, &out.Extras[i])
		}
		p.Key.Rest = flow.TransportBits(ports, protocol) | rest | number
		if d.needsPayload {
			d.found.payload = b
			if d.cfg.Segments {
				d.Segments[i] = Segment{Data: b, Length: uint32(length)}
			}
		}
		return true
	}
	return false
}

// shortTags reads the tags and labels of an Ethernet frame. It returns the
// EtherType and the offset of what follows, or 0 for both.
func shortTags(c flow.Encapsulation, p *flow.Descriptor, b []byte, wire int) (_ flow.Encapsulation, typ uint16, at int) {
	for typ, at = be16(b[12:]), 14; (typ == etherVLAN || typ == etherServiceVLAN) && at+4 <= len(b); at += 4 {
		c, typ = c.WithVLAN(be16(b[at:])), be16(b[at+2:])
	}
	for typ != etherMPLS {
		if typ == etherIPv4 || typ == etherIPv6 {
			return c, typ, at
		}
		next, size := skipTag(typ, b[at:])
		switch {
		case at+max(size, 14) > len(b):
			return c, 0, 0
		case size > 0:
			typ, at = next, at+size
		case typ == etherVLAN || typ == etherServiceVLAN:
			c, typ, at = c.WithVLAN(be16(b[at:])), be16(b[at+2:]), at+4
		case typ == etherBridged:
			(*flow.MACs)(b[at:]).CopyTo(&p.MACs)
			typ, at = be16(b[at+12:]), at+14
		default:
			return c, 0, 0
		}
	}
	for bottom := false; !bottom; at += 4 {
		if at+4 > len(b) || c.LabelCount() == flow.TopLabels {
			return c, 0, 0
		}
		entry := be32(b[at:])
		p.LabelBits |= flow.LabelBits(entry>>8&0xf) << (4 * c.LabelCount())
		c, bottom = c.WithLabel(entry>>12), entry&0x100 != 0
	}
	if !surelyIP(b[at:], wire-at) {
		return c, 0, 0
	}
	return c, etherTypeOf(b[at]), at
}

// shortTunnel returns the EtherType and the offset of what an IP payload carries,
// or 0 for both.
func (d *Decoder) shortTunnel(c flow.Encapsulation, protocol uint8, b []byte, wire int) (_ flow.Encapsulation, typ uint16, at int) {
	const numbered, hasVNI = 0x1000 << 16, 0x08
	if len(b) < 32 {
		return c, 0, 0
	}
	first, isMirror := be32(b), protocol == protocolGRE && d.cfg.Decap.has(kindERSPAN)
	switch kind := d.tunnelPorts[uint16(first)] &^ bySource; {
	case isMirror && first == etherERSPAN: // type I
		return c, etherBridged, 4
	case isMirror && first == numbered|etherERSPAN:
		return c.InTunnel(flow.ERSPANSession, uint32(be16(b[10:])&0x3ff)), etherBridged, 16
	case isMirror && first == numbered|etherERSPAN3 && be16(b[18:])&0x7c01 == 0: // of Ethernet, without a sub-header
		return c.InTunnel(flow.ERSPANSession, uint32(be16(b[10:])&0x3ff)), etherBridged, 20
	case protocol == flow.UDP && kind == kindVXLAN && b[8]&hasVNI != 0:
		return c.InTunnel(flow.VNI, be32(b[12:])>>8), etherBridged, 16
	case protocol != flow.UDP || kind != kindGTP || 16+int(be16(b[10:])) > wire:
	case be16(b[8:]) == 0x30ff: // a G-PDU
		return c.InTunnel(flow.TEID, be32(b[12:])), etherTypeOf(b[16]), 16
	case be16(b[8:]) == 0x34ff && b[19] != 0 && b[20] == 1 && b[23] == 0: // with one small extension, as in 5G
		return c.InTunnel(flow.TEID, be32(b[12:])), etherTypeOf(b[24]), 24
	}
	return c, 0, 0
}

// etherTypeOf goes by an IP header's first octet, which its decoder checks.
func etherTypeOf(first byte) uint16 {
	if first>>4 == 4 {
		return etherIPv4
	}
	return etherIPv6
}
