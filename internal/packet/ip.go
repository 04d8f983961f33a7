package packet

import "flowprobe/internal/flow"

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
	p.Version, p.Protocol, p.TOS, p.TTL, p.Octets = 4, b[9], b[1], b[8], uint32(length)
	*(*[4]byte)(p.Src[:]), *(*[4]byte)(p.Dst[:]) = [4]byte(b[12:]), [4]byte(b[16:])
	if be16(b[6:])&0x1fff != 0 {
		return Metered
	}
	return d.transport(p, skip(b[:min(len(b), length)], header), length-header)
}

func (d *Decoder) ipv6(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 40 || b[0]>>4 != 6 {
		return Malformed
	}
	length := 40 + int(be16(b[4:]))
	p.Version, p.Protocol, p.TOS, p.TTL, p.Octets = 6, b[6], uint8(be16(b)>>4), b[7], uint32(length)
	p.Src, p.Dst = [16]byte(b[8:]), [16]byte(b[24:])
	return d.transport(p, b[40:min(len(b), length)], length-40)
}

// transport decodes the payload of an IP packet. What the snap length cut off
// stays zero.
func (d *Decoder) transport(p *flow.Packet, b []byte, wire int) Fate {
	var header int
	switch {
	case p.Protocol == flow.TCP:
		header = 20
		if len(b) > 13 {
			p.TCPFlags = b[13]
		}
	case p.Protocol == flow.UDP:
		header = 8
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
		return Metered
	}
	if wire < header {
		return Malformed
	}
	if len(b) >= 4 {
		p.SrcPort, p.DstPort = be16(b), be16(b[2:])
	}
	return Metered
}
