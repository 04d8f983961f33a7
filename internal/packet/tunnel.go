package packet

import "flowprobe/internal/flow"

const (
	// MaxDepth is the most tunnels and pseudowires that are opened, one inside
	// another. A deeper one counts as its outer flow.
	MaxDepth = 8
	// maxAttempts bounds the guesses about one frame, failed ones included.
	maxAttempts = 4 * MaxDepth

	protocolIPv4 = 4
	protocolIPv6 = 41
	protocolGRE  = 47
	protocolMPLS = 137

	etherBridged = 0x6558
	etherPPP     = 0x880b
	etherERSPAN  = 0x88be // types I and II
	etherERSPAN3 = 0x22eb
)

// open decodes a tunnel's payload into p. Unless that ends at an IP packet, it
// leaves everything as it was and reports false.
func (d *Decoder) open(p *flow.Packet, inner layer, b []byte, wire int) bool {
	if d.found.depth == MaxDepth || d.attempts == maxAttempts {
		return false
	}
	d.attempts++
	key, facts, found := p.Key, p.Facts, d.found
	p.Tuple = flow.Tuple{}
	d.found.depth++
	if inner(d, p, b, wire) == Metered {
		return true
	}
	p.Key, p.Facts, d.found = key, facts, found
	return false
}

// ipTunnel opens the tunnels that have an IP protocol of their own.
func (d *Decoder) ipTunnel(p *flow.Packet, b []byte, wire int) {
	switch decap := d.cfg.Decap; {
	case (p.Protocol == protocolIPv4 || p.Protocol == protocolIPv6) && decap&decapIPIP != 0:
		d.open(p, (*Decoder).ip, b, wire)
	case p.Protocol == protocolMPLS && decap&decapMPLS != 0:
		d.open(p, (*Decoder).mpls, b, wire)
	case p.Protocol == protocolGRE:
		d.open(p, (*Decoder).gre, b, wire)
	}
}

// gre decodes version 0 (RFC 2784, 2890) and PPTP's version 1 (RFC 2637).
func (d *Decoder) gre(p *flow.Packet, b []byte, wire int) Fate {
	const checksum, routed, keyed, numbered, acknowledges = 0x8000, 0x4000, 0x2000, 0x1000, 0x0080
	if len(b) < 4 {
		return Malformed
	}
	flags, typ, size := be16(b), be16(b[2:]), 4
	version, kind := flags&7, decapGRE
	switch typ {
	case etherERSPAN, etherERSPAN3:
		kind = decapERSPAN
	case etherMPLS, etherMPLSMulticast:
		kind = decapGRE | decapMPLS
	}
	if d.cfg.Decap&kind == 0 || version > 1 || flags&routed != 0 {
		return NotIP
	}
	if flags&checksum != 0 {
		size += 4
	}
	if flags&keyed != 0 && len(b) >= size+4 {
		p.Tunnel, p.TunnelID = flow.GREKey, be32(b[size:])
		if version == 1 {
			p.TunnelID &= 0xffff // the call id; the upper half is a length
		}
	}
	for _, present := range [...]bool{flags&keyed != 0, flags&numbered != 0, version == 1 && flags&acknowledges != 0} {
		if present {
			size += 4
		}
	}
	b, wire = skip(b, size), wire-size
	switch {
	case typ == etherERSPAN && flags&numbered == 0: // type I has no header
		return d.ethernet(p, b, wire)
	case kind == decapERSPAN:
		return d.erspan(p, typ, b, wire)
	case typ == etherPPP:
		return d.ppp(p, b, wire)
	}
	return d.carried(p, typ, b, wire)
}

// carried decodes the payload of a tunnel that names it by an EtherType.
func (d *Decoder) carried(p *flow.Packet, typ uint16, b []byte, wire int) Fate {
	if typ == etherBridged {
		return d.ethernet(p, b, wire)
	}
	return d.etherType(p, typ, b, wire)
}

func (d *Decoder) erspan(p *flow.Packet, typ uint16, b []byte, wire int) Fate {
	if len(b) < 12 {
		return Malformed
	}
	p.Tunnel, p.TunnelID = flow.ERSPANSession, uint32(be16(b[2:])&0x3ff)
	if typ == etherERSPAN {
		return d.ethernet(p, b[8:], wire-8)
	}
	size := 12 + 8*int(b[11]&1) // with the platform's sub-header
	if frameType := b[10] >> 2 & 0x1f; frameType != 0 {
		return d.ip(p, skip(b, size), wire-size)
	}
	return d.ethernet(p, skip(b, size), wire-size)
}

// udpTunnel opens a datagram that has a tunnel's port, if it is that tunnel's.
func (d *Decoder) udpTunnel(p *flow.Packet, b []byte, wire int) bool {
	var inner layer
	switch d.tunnelPorts[be16(b[2:])] {
	case decapVXLAN:
		inner = (*Decoder).vxlan
	case decapGeneve:
		inner = (*Decoder).geneve
	case decapMPLS:
		inner = (*Decoder).mplsInUDP
	case decapTZSP:
		inner = (*Decoder).tzsp
	default:
		inner = (*Decoder).gtp
	}
	if d.inFragment() {
		wire = max(wire, int(be16(b[4:])))
	}
	return d.open(p, inner, b[8:], wire-8)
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

// geneve decodes RFC 8926.
func (d *Decoder) geneve(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 8 || b[0]>>6 != 0 {
		return NotIP
	}
	p.Tunnel, p.TunnelID = flow.VNI, be32(b[4:])>>8
	size := 8 + 4*int(b[0])
	return d.carried(p, be16(b[2:]), skip(b, size), wire-size)
}

// mplsInUDP decodes RFC 7510. Any bytes pass for a label stack, so what lies
// under it has to be beyond doubt.
func (d *Decoder) mplsInUDP(p *flow.Packet, b []byte, wire int) Fate {
	was := d.guessing
	d.guessing = true
	fate := d.mpls(p, b, wire)
	d.guessing = was
	return fate
}

// gtp decodes a G-PDU of GTP-U version 1 (3GPP TS 29.281).
func (d *Decoder) gtp(p *flow.Packet, b []byte, wire int) Fate {
	const gPDU, extended, optional = 0xff, 0x04, 0x07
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
