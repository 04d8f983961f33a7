package packet

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

const (
	// minShortIPv4 is the size of an IPv4 header and a UDP header.
	minShortIPv4 = 20 + 8
	// maxShortTunnels is how many nested tunnels the short path opens: a mirror's, and one inside it.
	maxShortTunnels = 2
)

// decodeShort decodes the usual traffic of mirror ports straight into descriptor i of out: unfragmented TCP and UDP
// without IP options, under tags, a few labels, ERSPAN, VXLAN or GTP. It reports false for any other frame, which
// the layers then decode. A test checks that both paths give the same result.
func (d *Decoder) decodeShort(f *Frame, out *flow.Descriptors, i int) bool {
	if f.LinkType != Ethernet || f.SegmentSize != 0 {
		return false
	}
	p := &out.Packets[i]
	encap := flow.Inbound(f.Interface)
	p.Time = f.Time
	p.Count = 1
	p.LabelBits = 0
	p.Rare = 0
	if f.Outbound {
		encap = flow.Outbound()
		out.Extras[i].Egress = f.Interface
		p.Rare = 1
	}
	if f.Tagged {
		encap = encap.WithVLAN(f.VLAN)
	}
	b, wire := f.Data, max(int(f.Length), len(f.Data))
	inner := uint16(etherBridged) // the EtherType of what b starts with
	for range 1 + maxShortTunnels {
		typ, at := inner, 0
		if inner == etherBridged && len(b) >= 14 {
			(*flow.MACs)(b).CopyTo(&p.MACs)
			typ, at = be16(b[12:]), 14
			if typ != etherIPv4 && typ != etherIPv6 {
				encap, typ, at = shortTags(encap, p, b, wire)
			}
		}
		ip := b[at:]
		var (
			length      int // of the IP payload; it stays 0 if the short path does not take the header
			protocol    uint8
			versionFlag uint64
		)
		if typ == etherIPv4 && len(ip) >= minShortIPv4 && ip[0] == 0x45 && be16(ip[6:])&0x3fff == 0 {
			p.Key.Addresses = binary.BigEndian.Uint64(ip[12:])
			p.TOS, p.TTL = ip[1], ip[8]
			b, length = ip[20:], int(be16(ip[2:]))-20
			protocol = ip[9]
			d.state.idAndFlags = uint64(be32(ip[4:]))
			p.Octets = uint32(length + 20)
		} else if typ == etherIPv6 && len(ip) >= 40+8 && ip[0]>>4 == 6 {
			p.Key.Addresses = d.Interner.PackIPv6(&out.Addresses[i], (*[16]byte)(ip[8:]), (*[16]byte)(ip[24:]))
			p.TOS, p.TTL = uint8(be16(ip)>>4), ip[7]
			b, length = ip[40:], int(be16(ip[4:]))
			protocol = ip[6]
			versionFlag = flow.IsIPv6
			p.Octets = uint32(length + 40)
			d.state.idAndFlags = 0
		}
		if length < 8 {
			return false
		}
		b = b[:min(len(b), length)]
		ports := be32(b)
		switch {
		case protocol == flow.UDP && !d.tunnelPorts.mayBeTunnel(uint16(ports>>16), uint16(ports)):
			p.TCPFlags = 0
		case protocol == flow.TCP && length >= 20 && len(b) > 13:
			p.TCPFlags = b[13]
		default:
			encap, inner, at = d.shortTunnel(encap, protocol, b, length)
			if at == 0 {
				return false
			}
			b, wire = b[at:], length-at
			continue
		}
		number := d.Interner.Cached(encap)
		if number == 0 {
			number = d.Interner.Intern(encap, &out.Extras[i])
		}
		p.Key.Rest = flow.TransportBits(ports, protocol) | versionFlag | number
		if d.needsPayload {
			d.state.payload = b
			if d.cfg.Segments {
				d.Segments[i] = Segment{Data: b, Length: uint32(length)}
			}
		}
		return true
	}
	return false
}

// shortTags reads the tags and labels of the Ethernet frame b. It returns c with them added, and the EtherType and
// offset of the IP header that follows. Both are 0 if the short path does not take the frame.
func shortTags(c flow.Encapsulation, p *flow.Descriptor, b []byte, wire int) (flow.Encapsulation, uint16, int) {
	typ, at := be16(b[12:]), 14
	for ; (typ == etherVLAN || typ == etherServiceVLAN) && at+4 <= len(b); at += 4 {
		c = c.WithVLAN(be16(b[at:]))
		typ = be16(b[at+2:])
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
			c = c.WithVLAN(be16(b[at:]))
			typ, at = be16(b[at+2:]), at+4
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
		c = c.WithLabel(entry >> 12)
		bottom = entry&0x100 != 0
	}
	if !surelyIP(b[at:], wire-at) {
		return c, 0, 0
	}
	return c, etherTypeOf(b[at]), at
}

// shortTunnel reads the tunnel header in the IP payload b. It returns c with the tunnel's id, and the EtherType and
// offset of the inner frame or packet. Both are 0 if the short path does not take the payload.
func (d *Decoder) shortTunnel(
	c flow.Encapsulation, protocol uint8, b []byte, wire int,
) (_ flow.Encapsulation, typ uint16, at int) {
	const numbered, hasVNI = 0x1000 << 16, 0x08
	if len(b) < 32 {
		return c, 0, 0
	}
	first := be32(b) // GRE's flags and type, or UDP's ports
	isMirror := protocol == protocolGRE && d.cfg.Decap.has(kindERSPAN)
	switch kind := d.tunnelPorts[uint16(first)] &^ bySource; {
	case isMirror && first == etherERSPAN: // type I
		return c, etherBridged, 4
	case isMirror && first == numbered|etherERSPAN: // type II
		return c.InTunnel(flow.ERSPANSession, uint32(be16(b[10:])&0x3ff)), etherBridged, 16
	case isMirror && first == numbered|etherERSPAN3 && be16(b[18:])&0x7c01 == 0: // type III: Ethernet, no sub-header
		return c.InTunnel(flow.ERSPANSession, uint32(be16(b[10:])&0x3ff)), etherBridged, 20
	case protocol == flow.UDP && kind == kindVXLAN && b[8]&hasVNI != 0:
		return c.InTunnel(flow.VNI, be32(b[12:])>>8), etherBridged, 16
	case protocol != flow.UDP || kind != kindGTP || 16+int(be16(b[10:])) > wire: // not GTP, so not taken
	case be16(b[8:]) == 0x30ff: // a G-PDU
		return c.InTunnel(flow.TEID, be32(b[12:])), etherTypeOf(b[16]), 16
	case be16(b[8:]) == 0x34ff && b[19] != 0 && b[20] == 1 && b[23] == 0: // with one small extension, as in 5G
		return c.InTunnel(flow.TEID, be32(b[12:])), etherTypeOf(b[24]), 24
	}
	return c, 0, 0
}

// etherTypeOf returns the EtherType for an IP header's first octet. Anything but version 4 counts as IPv6, so the
// caller must still check the version.
func etherTypeOf(first byte) uint16 {
	if first>>4 == 4 {
		return etherIPv4
	}
	return etherIPv6
}
