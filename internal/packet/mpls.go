package packet

import (
	"slices"

	"flowprobe/internal/flow"
)

// mpls decodes a label stack (RFC 3032) and what lies under it. No header says
// what that is, and an Ethernet address can start like an IP header.
func (d *Decoder) mpls(p *flow.Packet, b []byte, wire int) Fate {
	for bottom := false; !bottom; b, wire = b[4:], wire-4 {
		if len(b) < 4 {
			return Malformed
		}
		bottom = b[2]&1 != 0
		if !p.PushLabel(flow.LabelEntry(b)) {
			d.found.labelsCut = true
		}
	}
	if surelyIP(b, wire) {
		return d.ip(p, b, wire)
	}
	// Without a control word first: if a tagged frame is taken to have one, it
	// still decodes, but wrongly.
	if d.open(p, (*Decoder).ethernet, b, wire) ||
		len(b) > 4 && b[0]>>4 == 0 && d.open(p, (*Decoder).ethernet, b[4:], wire-4) {
		return Metered
	}
	d.found.etherType = bridgedType(b)
	if d.guessing || !maybeIP(b, wire) {
		return NotIP
	}
	return d.ip(p, b, wire)
}

// surelyIP reports whether b starts with an IP header that has just the length
// of what is there, or a right checksum.
func surelyIP(b []byte, wire int) bool {
	if len(b) < 20 {
		return false
	}
	if b[0]>>4 != 4 {
		return b[0]>>4 == 6 && 40+int(be16(b[4:])) == wire
	}
	if int(be16(b[2:])) == wire {
		return true
	}
	sum := 0
	for i := 0; i < int(b[0]&0xf)*4 && i+2 <= len(b); i += 2 {
		sum += int(be16(b[i:]))
	}
	return sum != 0 && sum%0xffff == 0
}

// maybeIP rules out the start of a bridged frame that holds no IP. A mirror that
// truncates gives a length beyond the frame; such a header needs two other signs.
func maybeIP(b []byte, wire int) bool {
	if len(b) < 20 {
		return true
	}
	length, protocol, isUsual := int(be16(b[2:])), b[9], b[0] == 0x45
	if b[0]>>4 != 4 {
		length, protocol, isUsual = 40+int(be16(b[4:])), b[6], b[8]>>4 == 2 || b[8] >= 0xfc // the source is global or local
	} else if isUsual { // as a destination address, it would be a group that nobody uses
		return true
	}
	isCommon := slices.Contains([]uint8{flow.TCP, flow.UDP, flow.SCTP, flow.ICMP, flow.ICMPv6, protocolGRE, protocolESP}, protocol)
	noType := bridgedType(b) == etherMPLS
	return length <= wire || isUsual && isCommon || noType && (isUsual || isCommon)
}

// bridgedType returns the well-known type of the frame in a pseudowire, or else MPLS.
func bridgedType(b []byte) EtherType {
	for _, at := range [...]int{12, 4 + 12} { // without and with a control word
		if len(b) < at+4 {
			break
		}
		typ := etherTypeIn(be16(b[at:]), b[at+2:])
		if name, _ := typ.about(); name != "" {
			return typ
		}
	}
	return etherMPLS
}
