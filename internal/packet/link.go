package packet

import (
	"encoding/binary"
	"fmt"

	"flowprobe/internal/flow"
)

// Link is a link type, numbered as in pcap files.
type Link uint16

// The link types that other packages name.
const (
	Ethernet Link = 1
	RawIP    Link = 101
)

type linkType struct {
	name   string
	decode layer // nil if it is only known by name
}

var linkTypes = [...]linkType{
	0:        {"NULL", (*Decoder).loopback},
	Ethernet: {"Ethernet", (*Decoder).ethernet},
	9:        {"PPP", (*Decoder).serial},
	12:       {"raw IP", (*Decoder).ip},
	14:       {"raw IP", (*Decoder).ip},
	50:       {"PPP in HDLC", (*Decoder).serial},
	51:       {"PPPoE", (*Decoder).pppoe},
	RawIP:    {"raw IP", (*Decoder).ip},
	104:      {"Cisco HDLC", (*Decoder).serial},
	105:      {"802.11", (*Decoder).wifi},
	108:      {"LOOP", (*Decoder).loopback},
	113:      {"SLL", (*Decoder).sll},
	127:      {"802.11 with radiotap", (*Decoder).radiotap},
	228:      {"raw IPv4", (*Decoder).ip},
	229:      {"raw IPv6", (*Decoder).ip},
	239:      {"NFLOG", (*Decoder).nflog},
	276:      {"SLL2", (*Decoder).sll2},

	6: {name: "Token Ring"}, 10: {name: "FDDI"}, 107: {name: "Frame Relay"}, 117: {name: "pflog"},
	119: {name: "Prism"}, 163: {name: "AVS"}, 187: {name: "Bluetooth"}, 189: {name: "USB"},
	192: {name: "PPI"}, 195: {name: "802.15.4"}, 197: {name: "ERF"}, 201: {name: "Bluetooth"},
	220: {name: "USB"}, 227: {name: "CAN"}, 249: {name: "USB"}, 252: {name: "exported PDU"},
	253: {name: "netlink"}, 258: {name: "PKTAP"},
}

// Known reports whether frames of this link type can be decoded.
func (l Link) Known() bool { return int(l) < len(linkTypes) && linkTypes[l].decode != nil }

func (l Link) String() string {
	if int(l) < len(linkTypes) && linkTypes[l].name != "" {
		return fmt.Sprintf("%d (%s)", uint16(l), linkTypes[l].name)
	}
	return fmt.Sprint(uint16(l))
}

func (d *Decoder) link(p *flow.Packet, f *Frame) Fate {
	wire := max(int(f.Length), len(f.Data))
	switch {
	case f.Link == Ethernet:
		return d.ethernet(p, f.Data, wire)
	case f.Link.Known():
		return linkTypes[f.Link].decode(d, p, f.Data, wire)
	}
	return NotIP
}

// loopback decodes an address family in either byte order. Every system has
// its own number for IPv6.
func (d *Decoder) loopback(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 4 {
		return Malformed
	}
	switch min(binary.LittleEndian.Uint32(b), be32(b)) {
	case 2:
		return d.ipv4(p, b[4:], wire-4)
	case 10, 23, 24, 26, 28, 30:
		return d.ipv6(p, b[4:], wire-4)
	}
	// Some systems put a serial line's header or an EtherType in its place.
	if be16(b) == 0xff03 {
		return d.ppp(p, b, wire)
	}
	return d.etherType(p, be16(b[2:]), b[4:], wire-4)
}

// serial decodes Cisco HDLC or PPP, which captures don't label reliably.
func (d *Decoder) serial(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) >= 4 && b[0]&0x7f == 0x0f {
		return d.etherType(p, be16(b[2:]), b[4:], wire-4)
	}
	return d.ppp(p, b, wire)
}

// ppp decodes RFC 1661, with or without its two kinds of header compression.
func (d *Decoder) ppp(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) >= 2 && be16(b) == 0xff03 {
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
	}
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

const sllOutgoing = 4

func (d *Decoder) sll(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 16 {
		return Malformed
	}
	p.Outbound = p.Outbound || be16(b) == sllOutgoing
	return d.etherType(p, be16(b[14:]), b[16:], wire-16)
}

func (d *Decoder) sll2(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 20 {
		return Malformed
	}
	p.Ingress, p.Outbound = max(be32(b[4:]), 1), p.Outbound || b[10] == sllOutgoing
	return d.etherType(p, be16(b), b[20:], wire-20)
}

// nflog looks for the payload among attributes in the capturing host's byte
// order, which shows in their small type numbers.
func (d *Decoder) nflog(p *flow.Packet, b []byte, wire int) Fate {
	const payload = 9
	if len(b) < 8 {
		return Malformed
	}
	if family := b[0]; family != 2 && family != 10 && family != 1 && family != 7 { // IPv4, IPv6, either, bridge
		return NotIP
	}
	u16 := binary.LittleEndian.Uint16
	if b[6] == 0 {
		u16 = be16
	}
	for b, wire = b[4:], wire-4; len(b) >= 4; {
		if u16(b[2:]) == payload {
			return d.ip(p, b[4:], wire-4)
		}
		size := (int(u16(b)) + 3) &^ 3
		if size == 0 {
			return Malformed
		}
		b, wire = skip(b, size), wire-size
	}
	return NotIP
}
