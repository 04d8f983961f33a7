package packet

import (
	"encoding/binary"
	"fmt"

	"flowprobe/internal/flow"
)

// LinkType is a link type, numbered as in pcap files.
type LinkType uint16

// The link types that other code refers to by name. The rest appear only in nameAndDecoder and otherLinks.
const (
	Ethernet LinkType = 1
	RawIP    LinkType = 101
	ERF      LinkType = 197

	linkPPI LinkType = 192
)

// nameAndDecoder returns the name of a link type, or "", and its decoder, or nil if it cannot be decoded.
func (l LinkType) nameAndDecoder() (name string, decode layer) {
	switch l {
	case 0, 108:
		return "loopback", (*Decoder).loopback
	case Ethernet:
		return "Ethernet", (*Decoder).ethernet
	case 9, 50, 104:
		return "PPP or Cisco HDLC", (*Decoder).serial
	case 12, 14, RawIP, 228, 229:
		return "raw IP", (*Decoder).ip
	case 51:
		return "PPPoE", (*Decoder).pppoe
	case 105:
		return "802.11", (*Decoder).wifi
	case 107:
		return "Frame Relay", (*Decoder).frameRelay
	case 113:
		return "SLL", (*Decoder).sll
	case 117:
		return "pflog", (*Decoder).pflog
	case 127:
		return "802.11 with radiotap", (*Decoder).radiotap
	case 178:
		return "Juniper Ethernet", (*Decoder).juniper
	case linkPPI:
		return "PPI", (*Decoder).ppi
	case ERF:
		return "ERF", (*Decoder).erf
	case 239:
		return "NFLOG", (*Decoder).nflog
	case 276:
		return "SLL2", (*Decoder).sll2
	}
	return otherLinks[l], nil
}

// otherLinks names, for messages, some link types that cannot be decoded.
var otherLinks = map[LinkType]string{
	6: "Token Ring", 10: "FDDI", 119: "Prism", 163: "AVS", 187: "Bluetooth", 189: "USB", 195: "802.15.4",
	201: "Bluetooth", 220: "USB", 227: "CAN", 249: "USB", 252: "exported PDU", 253: "netlink", 258: "PKTAP",
}

// Known reports whether frames of this link type can be decoded.
func (l LinkType) Known() bool {
	_, decode := l.nameAndDecoder()
	return decode != nil
}

func (l LinkType) String() string {
	if name, _ := l.nameAndDecoder(); name != "" {
		return fmt.Sprintf("%d (%s)", uint16(l), name)
	}
	return fmt.Sprint(uint16(l))
}

// link decodes a whole frame into p, starting with its link-layer header.
func (d *Decoder) link(p *flow.Packet, f *Frame) Fate {
	return d.onLink(p, f.LinkType, f.Data, max(int(f.Length), len(f.Data)))
}

// onLink decodes b as a frame of link type l. A frame of an unknown link type is NotIP.
func (d *Decoder) onLink(p *flow.Packet, l LinkType, b []byte, wire int) Fate {
	if _, decode := l.nameAndDecoder(); decode != nil {
		return decode(d, p, b, wire)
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
	if be16(b) == pppFraming {
		return d.ppp(p, b, wire)
	}
	return d.etherType(p, be16(b[2:]), b[4:], wire-4)
}

// sllOutgoing is the packet type of an outbound packet in Linux's cooked headers.
const sllOutgoing = 4

// sll decodes Linux's cooked header, which has the packet's direction.
func (d *Decoder) sll(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 16 {
		return Malformed
	}
	p.Outbound = p.Outbound || be16(b) == sllOutgoing
	return d.etherType(p, be16(b[14:]), b[16:], wire-16)
}

// sll2 decodes version 2 of Linux's cooked header, which also has the interface.
func (d *Decoder) sll2(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 20 {
		return Malformed
	}
	p.Ingress = max(be32(b[4:]), 1)
	p.Outbound = p.Outbound || b[10] == sllOutgoing
	return d.etherType(p, be16(b), b[20:], wire-20)
}

// nflog finds the packet among the attributes of a netfilter log message. The attributes are in the capturing
// host's byte order, which shows in the first type number, since those are small.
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

// pflog decodes the header of the BSDs' packet filter, which starts with its length.
func (d *Decoder) pflog(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) == 0 || b[0] < 4 {
		return Malformed
	}
	size := (int(b[0]) + 3) &^ 3
	return d.ip(p, skip(b, size), wire-size)
}

// ppi decodes Per-Packet Information, which names the link type under it.
func (d *Decoder) ppi(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 8 {
		return Malformed
	}
	size := int(binary.LittleEndian.Uint16(b[2:]))
	link := LinkType(binary.LittleEndian.Uint16(b[4:]))
	if size < 8 || link == linkPPI {
		return Malformed
	}
	return d.onLink(p, link, skip(b, size), wire-size)
}

// juniper decodes what Junos puts before a frame, or in the place of its Ethernet header.
func (d *Decoder) juniper(p *flow.Packet, b []byte, wire int) Fate {
	const noEthernet, extended = 0x02, 0x80
	if len(b) < 6 || string(b[:3]) != "MGC" { // old releases add no header
		return d.ethernet(p, b, wire)
	}
	flags, size := b[3], 4
	if flags&extended != 0 {
		size = 6 + int(be16(b[4:]))
	}
	b, wire = skip(b, size), wire-size
	if flags&noEthernet == 0 {
		return d.ethernet(p, b, wire)
	} else if len(b) < 4 {
		return Malformed
	}
	switch min(binary.LittleEndian.Uint32(b), be32(b)) {
	case 2, 3, 6, 7: // IPv4 and IPv6, each also after its last label was popped
		return d.ip(p, b[4:], wire-4)
	case 4, 5, 8:
		return d.mpls(p, b[4:], wire-4)
	}
	return NotIP
}
