package packet

import "flowprobe/internal/flow"

// pppFraming is the value of PPP's address and control fields, which may be left out.
const pppFraming = 0xff03

// serial decodes Cisco HDLC or PPP, which captures don't label reliably.
func (d *Decoder) serial(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) >= 4 && b[0]&0x7f == 0x0f {
		return d.etherType(p, be16(b[2:]), b[4:], wire-4)
	}
	return d.ppp(p, b, wire)
}

// ppp decodes RFC 1661, with or without its two kinds of header compression.
func (d *Decoder) ppp(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) >= 2 && be16(b) == pppFraming {
		b, wire = b[2:], wire-2
	}
	if len(b) < 2 {
		return Malformed
	}
	protocol, n := be16(b), 2
	if b[0]&1 != 0 {
		protocol, n = uint16(b[0]), 1
	}
	b, wire = b[n:], wire-n
	switch protocol {
	case 0x0021:
		return d.ipv4(p, b, wire)
	case 0x0057:
		return d.ipv6(p, b, wire)
	case 0x0281, 0x0283:
		return d.mpls(p, b, wire)
	case 0x003d:
		// Multilink PPP (RFC 1990) is opened only if the packet is in one fragment.
		if len(b) > 4 && b[0] == 0xc0 && d.open(p, (*Decoder).ppp, b[4:], wire-4) {
			return Metered
		}
	}
	d.state.isLinkControl = protocol >= 0x8000 // control protocols
	return NotIP
}

func (d *Decoder) pppoe(p *flow.Packet, b []byte, wire int) Fate {
	switch {
	case len(b) < 6:
		return Malformed
	case b[1] != 0: // discovery
		return NotIP
	}
	return d.ppp(p, b[6:], wire-6)
}

// frameRelay decodes an address (Q.922), and then RFC 2427 or Cisco's EtherType.
func (d *Decoder) frameRelay(p *flow.Packet, b []byte, wire int) Fate {
	const (
		unnumbered = 0x03
		ipv4       = 0xcc
		ipv6       = 0x8e
		ppp        = 0xcf
		snap       = 0x80
	)
	at := 2
	for at < 4 && at < len(b) && b[at-1]&1 == 0 { // the last octet of the address is odd
		at++
	}
	if len(b) < at+3 {
		return Malformed
	}
	if b[at] != unnumbered {
		return d.etherType(p, be16(b[at:]), b[at+2:], wire-at-2)
	}
	at++
	if b[at] == 0 { // padding
		at++
	}
	protocol := b[at]
	b, wire = b[at+1:], wire-at-1
	switch protocol {
	case ipv4, ipv6:
		return d.ip(p, b, wire)
	case ppp:
		return d.ppp(p, b, wire)
	case snap:
		return d.snap(p, b, wire, 0)
	}
	d.state.isLinkControl = protocol == 0x08 || protocol == 0x09 // link management
	return NotIP
}

// snap decodes a SNAP header: an organization's code and a protocol. The protocol is an EtherType, or else it
// announces bridged Ethernet, which starts after padding octets (RFC 2427, RFC 2684).
func (d *Decoder) snap(p *flow.Packet, b []byte, wire, padding int) Fate {
	switch {
	case len(b) < 5:
		return Malformed
	case be32(b)>>8 == 0:
		return d.etherType(p, be16(b[3:]), b[5:], wire-5)
	case be32(b) == 0x0080c200 && (b[4] == 1 || b[4] == 7): // with or without its checksum
		return d.ethernet(p, skip(b, 5+padding), wire-5-padding)
	}
	return NotIP
}
