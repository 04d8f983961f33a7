package packet

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// udpTunnel tries to open the UDP datagram b as the tunnel of its destination port, and then as that of its source
// port. It reports whether p now describes the inner packet.
func (d *Decoder) udpTunnel(p *flow.Packet, b []byte, wire int) bool {
	if d.inFragment() {
		wire = max(wire, int(be16(b[4:])))
	}
	from, to := d.tunnelPorts[be16(b)], d.tunnelPorts[be16(b[2:])]
	if to != 0 && d.openUDP(p, to, b[8:], wire-8) {
		return true
	}
	return from&bySource != 0 && from != to && d.openUDP(p, from, b[8:], wire-8)
}

// openUDP opens a UDP payload as one kind of tunnel, and reports whether it found an IP packet.
func (d *Decoder) openUDP(p *flow.Packet, kind TunnelKind, b []byte, wire int) bool {
	var inner layer
	switch kind &^ bySource {
	case kindVXLAN:
		inner = (*Decoder).vxlan
	case kindGPE:
		inner = (*Decoder).gpe
	case kindGeneve:
		inner = (*Decoder).geneve
	case kindGTP:
		inner = (*Decoder).gtp
	case kindGRE:
		inner = (*Decoder).greInUDP
	case kindMPLS:
		inner = (*Decoder).mplsInUDP
	case kindTZSP:
		inner = (*Decoder).tzsp
	case kindL2TP:
		inner = (*Decoder).l2tp
	case kindJMirror:
		inner = (*Decoder).jmirror
	default:
		return d.openCAPWAP(p, b, wire)
	}
	return d.open(p, inner, b, wire)
}

// vxlan decodes RFC 7348.
func (d *Decoder) vxlan(p *flow.Packet, b []byte, wire int) Fate {
	const hasVNI = 0x08
	if len(b) < 8 || b[0]&hasVNI == 0 {
		return NotIP
	}
	p.Tunnel, p.TunnelID = flow.VNI, be32(b[4:])>>8
	return d.ethernet(p, b[8:], wire-8)
}

// gpe decodes VXLAN with the Generic Protocol Extension.
func (d *Decoder) gpe(p *flow.Packet, b []byte, wire int) Fate {
	const (
		reservedAndVersion = 0xf0ff_ff00
		hasVNI             = 0x08
		hasProtocol        = 0x04
	)
	if len(b) < 8 || be32(b)&reservedAndVersion != 0 {
		return NotIP
	}
	if b[0]&hasVNI != 0 {
		p.Tunnel, p.TunnelID = flow.VNI, be32(b[4:])>>8
	}
	if b[0]&hasProtocol == 0 && b[3] == 0 {
		return d.ethernet(p, b[8:], wire-8)
	}
	return d.etherType(p, nextProtocol(b[3]), b[8:], wire-8)
}

// geneve decodes RFC 8926.
func (d *Decoder) geneve(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 8 || b[0]>>6 != 0 {
		return NotIP
	}
	p.Tunnel, p.TunnelID = flow.VNI, be32(b[4:])>>8
	size := 8 + 4*int(b[0])
	return d.etherType(p, be16(b[2:]), skip(b, size), wire-size)
}

// greInUDP decodes RFC 8086, whose header has no flags but those for its three optional fields.
func (d *Decoder) greInUDP(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 4 || be16(b)&^0xb000 != 0 {
		return NotIP
	}
	return d.gre(p, b, wire)
}

// mplsInUDP decodes RFC 7510. Any bytes pass for a label stack, so the packet under the labels is not given the
// benefit of maybeIP.
func (d *Decoder) mplsInUDP(p *flow.Packet, b []byte, wire int) Fate {
	was := d.labelsUncertain
	d.labelsUncertain = true
	fate := d.mpls(p, b, wire)
	d.labelsUncertain = was
	return fate
}

// gtp decodes a G-PDU of GTP-U version 1 (3GPP TS 29.281).
func (d *Decoder) gtp(p *flow.Packet, b []byte, wire int) Fate {
	const (
		gPDU     = 0xff
		extended = 0x04
		optional = 0x07
	)
	if len(b) < 12 || b[0]>>4 != 3 || b[1] != gPDU || 8+int(be16(b[2:])) > wire {
		return NotIP
	}
	p.Tunnel, p.TunnelID = flow.TEID, be32(b[4:])
	size := 8
	if b[0]&optional != 0 {
		size = 12
	}
	for b[0]&extended != 0 && b[size-1] != 0 { // each header ends with the type of the next
		if size >= len(b) || b[size] == 0 || size+4*int(b[size]) > len(b) {
			return Malformed
		}
		size += 4 * int(b[size])
	}
	return d.ip(p, b[size:], wire-size)
}

// tzsp decodes the TaZmen Sniffer Protocol: a header, tags and an Ethernet frame.
func (d *Decoder) tzsp(p *flow.Packet, b []byte, wire int) Fate {
	const padding, end = 0, 1
	if len(b) < 5 || b[0] != 1 || b[1] > 1 || be16(b[2:]) != 1 {
		return NotIP
	}
	for at := 4; at+1 < len(b); at++ {
		if b[at] == end {
			return d.ethernet(p, b[at+1:], wire-at-1)
		} else if b[at] != padding {
			at += 1 + int(b[at+1])
		}
	}
	return Malformed
}

// l2tp decodes a data message of version 2 (RFC 2661).
func (d *Decoder) l2tp(p *flow.Packet, b []byte, wire int) Fate {
	const (
		hasLength = 0x4000
		numbered  = 0x0800
		hasOffset = 0x0200
		priority  = 0x0100
		version   = 2
	)
	if len(b) < 8 || be16(b)&^(hasLength|numbered|hasOffset|priority) != version {
		return NotIP
	}
	flags, size := be16(b), 6
	if flags&hasLength != 0 {
		size += 2
	}
	if flags&numbered != 0 {
		size += 4
	}
	if flags&hasOffset != 0 {
		if len(b) < size+2 {
			return Malformed
		}
		size += 2 + int(be16(b[size:]))
	}
	return d.ppp(p, skip(b, size), wire-size)
}

// jmirror decodes Juniper's mirror header. The header is two ids, for which any bytes pass, so the payload must
// have PPP's framing or pass surelyIP.
func (d *Decoder) jmirror(p *flow.Packet, b []byte, wire int) Fate {
	b, wire = skip(b, 8), wire-8
	switch {
	case len(b) >= 2 && be16(b) == pppFraming:
		return d.ppp(p, b, wire)
	case surelyIP(b, wire):
		return d.ip(p, b, wire)
	}
	return NotIP
}

// openCAPWAP opens a data packet of RFC 5415. CAPWAP cuts long frames into
// fragments of its own, which count as those of IP do.
func (d *Decoder) openCAPWAP(p *flow.Packet, b []byte, wire int) bool {
	const (
		keepAlive = 0x08
		last      = 0x40
		fragment  = 0x80
		native    = 0x100
		binding   = 0x3e00
		wifi      = 0x200
	)
	const preambleAndReserved = 0xff00_0007_0000_0007 // a preamble other than 0 means DTLS
	if len(b) < 8 || binary.BigEndian.Uint64(b)&preambleAndReserved != 0 {
		return false
	}
	flags := be16(b[2:])
	size := 4 * int(b[1]>>3)
	inner := (*Decoder).ethernet
	if size < 8 || size > wire || flags&keepAlive != 0 || flags&native != 0 && flags&binding != wifi {
		return false
	}
	if flags&native != 0 {
		inner = (*Decoder).wifiInCAPWAP
	}
	if flags&fragment != 0 {
		const ownIDs = 1 << 16 // keeps CAPWAP's identifications apart from IPv4's
		piece := extent{
			id:     ownIDs | uint32(be16(b[4:])),
			offset: int(be16(b[6:])),
			size:   wire - size,
			more:   flags&last == 0,
		}
		if !d.inFragment() {
			d.noteFragment(p, piece)
		}
		if piece.offset > 0 {
			return false
		}
	}
	return d.open(p, inner, skip(b, size), wire-size)
}
