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
			d.state.labelsCut = true
		}
	}
	if surelyIP(b, wire) {
		return d.ip(p, b, wire)
	}
	// Try Ethernet without a control word first. A tagged frame that is wrongly taken to have a control word still
	// decodes, but to the wrong flow.
	if d.open(p, (*Decoder).ethernet, b, wire) ||
		len(b) > 4 && b[0]>>4 == 0 && d.open(p, (*Decoder).ethernet, b[4:], wire-4) {
		return Metered
	}
	d.state.etherType = bridgedType(b)
	if d.labelsUncertain || !maybeIP(b, wire) {
		return NotIP
	}
	return d.ip(p, b, wire)
}

// surelyIP reports whether b starts with an IP header whose length is exactly wire, or with an IPv4 header whose
// checksum is right.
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

// maybeIP reports whether b, which failed surelyIP, is likelier to be IP than a bridged frame without IP. A mirror
// that truncates packets leaves an IP length beyond the frame. Such a header needs two of three other signs: a
// usual start, a common protocol, and no known EtherType where a bridged frame would have one.
func maybeIP(b []byte, wire int) bool {
	if len(b) < 20 {
		return true
	}
	length := int(be16(b[2:]))
	protocol := b[9]
	isUsual := b[0] == 0x45
	if b[0]>>4 != 4 {
		length = 40 + int(be16(b[4:]))
		protocol = b[6]
		isUsual = b[8]>>4 == 2 || b[8] >= 0xfc // the source address is global or local
	} else if isUsual { // a MAC address that starts with 0x45 would be a multicast group that nobody uses
		return true
	}
	common := []uint8{flow.TCP, flow.UDP, flow.SCTP, flow.ICMP, flow.ICMPv6, protocolGRE, protocolESP}
	isCommon := slices.Contains(common, protocol)
	noType := bridgedType(b) == etherMPLS
	return length <= wire || isUsual && isCommon || noType && (isUsual || isCommon)
}

// bridgedType returns the EtherType of the Ethernet frame in a pseudowire, if classify knows it by name. Otherwise
// it returns the EtherType of MPLS.
func bridgedType(b []byte) EtherType {
	for _, at := range [...]int{12, 4 + 12} { // without and with a control word
		if len(b) < at+4 {
			break
		}
		typ := etherTypeIn(be16(b[at:]), b[at+2:])
		if name, _ := typ.classify(); name != "" {
			return typ
		}
	}
	return etherMPLS
}
