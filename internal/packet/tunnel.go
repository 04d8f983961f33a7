package packet

import "flowprobe/internal/flow"

const (
	// MaxDepth is the most tunnels and pseudowires that are opened, one inside
	// another. A deeper one counts as its outer flow.
	MaxDepth = 8
	// maxAttempts bounds the attempts to open a tunnel in one frame, failed ones included.
	maxAttempts = 4 * MaxDepth

	protocolIPv4     = 4
	protocolIPv6     = 41
	protocolGRE      = 47
	protocolESP      = 50
	protocolEtherIP  = 97 // RFC 3378
	protocolMPLS     = 137
	protocolEthernet = 143 // RFC 8986

	etherWCCP    = 0x883e
	etherPPP     = 0x880b
	etherERSPAN  = 0x88be // types I and II
	etherERSPAN3 = 0x22eb
)

// open decodes a tunnel's payload b into p, starting with the layer inner. If that does not end at an IP packet, it
// restores p and d.state and reports false, so that the packet counts as its outer flow.
func (d *Decoder) open(p *flow.Packet, inner layer, b []byte, wire int) bool {
	if d.state.depth == MaxDepth || d.attempts == maxAttempts {
		return false
	}
	d.attempts++
	key, observation := p.Key, p.Observation
	state := d.state
	p.Tuple = flow.Tuple{}
	d.state.depth++
	if inner(d, p, b, wire) == Metered {
		return true
	}
	p.Key, p.Observation = key, observation
	d.state = state
	return false
}

// ipTunnel opens the tunnels that have an IP protocol of their own.
func (d *Decoder) ipTunnel(p *flow.Packet, b []byte, wire int) {
	const etherIPVersion = 0x3000
	switch decap := d.cfg.Decap; {
	case (p.Protocol == protocolIPv4 || p.Protocol == protocolIPv6) && decap.has(kindIPIP):
		d.open(p, (*Decoder).ip, b, wire)
	case p.Protocol == protocolMPLS && decap.has(kindMPLS):
		d.open(p, (*Decoder).mpls, b, wire)
	case p.Protocol == protocolEthernet && decap.has(kindEtherIP):
		d.open(p, (*Decoder).ethernet, b, wire)
	case p.Protocol == protocolEtherIP && decap.has(kindEtherIP) && len(b) >= 2:
		if be16(b) == etherIPVersion || be16(b) == etherIPVersion>>4 { // old BSDs have the nibbles swapped
			d.open(p, (*Decoder).ethernet, b[2:], wire-2)
		}
	case p.Protocol == protocolGRE:
		d.open(p, (*Decoder).gre, b, wire)
	}
}

// gre decodes version 0 (RFC 2784, 2890) and PPTP's version 1 (RFC 2637).
func (d *Decoder) gre(p *flow.Packet, b []byte, wire int) Fate {
	const (
		checksum     = 0x8000
		routed       = 0x4000
		keyed        = 0x2000
		numbered     = 0x1000
		acknowledges = 0x0080
	)
	if len(b) < 4 {
		return Malformed
	}
	flags, typ := be16(b), be16(b[2:])
	size := 4
	version := flags & 7
	wanted := d.cfg.Decap.has(kindGRE)
	switch typ {
	case etherERSPAN, etherERSPAN3:
		wanted = d.cfg.Decap.has(kindERSPAN)
	case etherMPLS, etherMPLSMulticast:
		wanted = wanted || d.cfg.Decap.has(kindMPLS)
	}
	if !wanted || version > 1 || flags&routed != 0 {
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
	hasAcknowledgment := version == 1 && flags&acknowledges != 0
	for _, present := range [...]bool{flags&keyed != 0, flags&numbered != 0, hasAcknowledgment} {
		if present {
			size += 4
		}
	}
	b, wire = skip(b, size), wire-size
	if typ == etherERSPAN && flags&numbered == 0 { // type I has no header
		typ = etherBridged
	}
	return d.inGRE(p, typ, b, wire)
}

// inGRE decodes a GRE payload of type typ. Some types occur only in GRE, or have another format there.
func (d *Decoder) inGRE(p *flow.Packet, typ uint16, b []byte, wire int) Fate {
	switch {
	case typ == etherERSPAN || typ == etherERSPAN3:
		return d.erspan(p, typ, b, wire)
	case typ == etherPPP:
		return d.ppp(p, b, wire)
	case typ == etherWCCP && len(b) > 0 && b[0] >= 0x45 && b[0] <= 0x4f: // version 1 has no header
		return d.ipv4(p, b, wire)
	case typ == etherWCCP:
		return d.ip(p, skip(b, 4), wire-4)
	case typ == etherSGT && len(b) >= 8: // here, the next type comes first
		return d.etherType(p, be16(b), b[8:], wire-8)
	case typ >= 0x8200 && typ <= 0x8370 && typ&0xf == 0: // Aruba has a type for each radio and network
		return d.wifi(p, b, wire)
	}
	return d.etherType(p, typ, b, wire)
}

// erspan decodes the header of ERSPAN type II or III, as GRE's type typ says.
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
