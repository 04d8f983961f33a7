package packet

import "flowprobe/internal/flow"

// The numbers of the IPv6 extension headers that are skipped, and of "no next header".
const (
	hopByHop           = 0
	routingHeader      = 43
	fragmentHeader     = 44
	noNextHeader       = 59
	destinationOptions = 60
)

// ip decodes an IP packet of either version.
func (d *Decoder) ip(p *flow.Packet, b []byte, wire int) Fate {
	switch {
	case len(b) == 0:
		return Malformed
	case b[0]>>4 == 4:
		return d.ipv4(p, b, wire)
	case b[0]>>4 == 6:
		return d.ipv6(p, b, wire)
	}
	return NotIP
}

func (d *Decoder) ipv4(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 20 || b[0]>>4 != 4 {
		return Malformed
	}
	header, length := int(b[0]&0xf)*4, int(be16(b[2:]))
	if length == 0 { // segmentation offload
		length = wire
	}
	if header < 20 || length < header {
		return Malformed
	}
	p.Version = 4
	p.Protocol = b[9]
	p.TOS = b[1]
	p.TTL = b[8]
	p.Octets = uint32(length)
	copy4(p.Src[:], b[12:])
	copy4(p.Dst[:], b[16:])
	payload := skip(b[:min(len(b), length)], header)
	d.state.idAndFlags = uint64(be32(b[4:]))
	d.state.payload = payload
	if flags := be16(b[6:]); flags&0x3fff != 0 { // an offset, or "more fragments"
		piece := extent{
			id:     uint32(be16(b[4:])),
			offset: int(flags&0x1fff) * 8,
			size:   length - header,
			more:   flags&0x2000 != 0,
		}
		if !d.noteFragment(p, piece) {
			return Metered
		}
	}
	return d.transport(p, payload, length-header)
}

func (d *Decoder) ipv6(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 40 || b[0]>>4 != 6 {
		return Malformed
	}
	length := 40 + int(be16(b[4:]))
	if length == 40 && b[6] != noNextHeader { // segmentation offload, or a jumbogram
		length = wire
	}
	p.Version = 6
	p.Protocol = b[6]
	p.TOS = uint8(be16(b) >> 4)
	p.TTL = b[7]
	p.Octets = uint32(length)
	p.Src, p.Dst = [16]byte(b[8:]), [16]byte(b[24:])
	b, left := b[40:min(len(b), length)], length-40
	d.state.idAndFlags = 0
	d.state.payload = b
	for p.Protocol == hopByHop || p.Protocol == routingHeader || p.Protocol == fragmentHeader ||
		p.Protocol == destinationOptions {
		if len(b) < 8 {
			if min(left, wire-(length-left)) < 8 {
				return Malformed
			}
			return Metered // the snap length hides the rest of the chain
		}
		kind, size := p.Protocol, 8
		p.Protocol = b[0]
		if kind != fragmentHeader {
			size += 8 * int(b[1])
		}
		if size > left {
			return Malformed
		}
		header := b
		b, left = skip(b, size), left-size
		d.state.payload = b
		if flags := be16(header[2:]); kind == fragmentHeader && flags&0xfff9 != 0 {
			d.state.idAndFlags = uint64(be32(header[4:]))<<16 | uint64(flags)
			piece := extent{id: be32(header[4:]), offset: int(flags &^ 7), size: left, more: flags&1 != 0}
			if !d.noteFragment(p, piece) {
				return Metered
			}
		}
	}
	return d.transport(p, b, left)
}

// transport decodes the payload of an IP packet: it reads the ports and TCP flags, or opens a tunnel. Fields that
// the snap length cut off stay zero. An ICMP message's type and code go into p.DstPort.
func (d *Decoder) transport(p *flow.Packet, b []byte, wire int) Fate {
	header := 8
	d.state.payloadLength = wire
	switch {
	case p.Protocol == flow.TCP:
		header = 20
		if len(b) > 13 {
			p.TCPFlags = b[13]
		}
	case p.Protocol == flow.UDP:
		if len(b) > 8 && d.tunnelPorts.mayBeTunnel(be16(b), be16(b[2:])) && d.udpTunnel(p, b, wire) {
			return Metered
		}
	case p.Protocol == flow.SCTP:
		header = 12
	case p.IsICMP():
		if wire < 4 {
			return Malformed
		}
		if len(b) >= 2 {
			p.DstPort = be16(b)
		}
		return Metered
	default:
		d.ipTunnel(p, b, wire)
		return Metered
	}
	if wire < header && !d.inFragment() {
		return Malformed
	}
	if len(b) >= 4 {
		p.SrcPort, p.DstPort = be16(b), be16(b[2:])
	}
	return Metered
}
