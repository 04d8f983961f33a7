package traffic

import (
	"slices"

	"github.com/google/gopacket/layers"
)

// SwitchTag is a header that etherType announces. It has the bytes of fields, followed by the EtherType of its
// payload.
func SwitchTag(etherType layers.EthernetType, fields ...byte) Layer {
	return func(p Part) Part {
		return Raw(etherType, 0, be.AppendUint16(slices.Clone(fields), uint16(p.EtherType))...)(p)
	}
}

// nextProtocols are the numbers that NSH and VXLAN-GPE share.
var nextProtocols = map[layers.EthernetType]byte{0x0800: 1, 0x86dd: 2, 0x6558: 3, 0x894f: 4, 0x8847: 5}

// NSH is a Network Service Header whose context has the given number of 32-bit words.
func NSH(context int) Layer {
	return func(p Part) Part {
		header := []byte{0x0f, 0xc0 | byte(2+context), 2, nextProtocols[p.EtherType], 0, 0, 1, 255}
		if context == 4 {
			header[2] = 1 // metadata type 1, of fixed length
		}
		return Raw(0x894f, 0, append(header, make([]byte, 4*context)...)...)(p)
	}
}

// GPE is a VXLAN-GPE header with its UDP header.
func GPE(vni byte) Layer {
	return Stack(UDP(50000, 4790), func(p Part) Part {
		return Raw(0, 0, 0x0c, 0, 0, nextProtocols[p.EtherType], 0, 0, vni, 0)(p)
	})
}

// PPP is a Layer for an uncompressed PPP header before an IP packet.
func PPP(p Part) Part {
	protocol := map[layers.EthernetType]byte{0x0800: 0x21, 0x86dd: 0x57}[p.EtherType]
	return Raw(0x880b, 0, 0xff, 3, 0, protocol)(p)
}

// SNAP is an LLC header with an EtherType.
var SNAP = SwitchTag(0, 0xaa, 0xaa, 3, 0, 0, 0)

// WiFi is an 802.11 header with three addresses. First and second are the octets of its frame control field, and qos
// is any QoS field. In GRE, it has a type that Aruba uses.
func WiFi(first, second byte, qos ...byte) Layer {
	controlAndDuration := []byte{first, second, 0, 0}
	addresses := slices.Repeat([]byte{2, 0, 0, 0, 0, 7}, 3)
	sequence := []byte{0, 0}
	return Raw(0x8200, 0, slices.Concat(controlAndDuration, addresses, sequence, qos)...)
}

// Aggregate is an 802.11 frame with several packets (A-MSDU).
func Aggregate(packets ...Layer) Layer {
	var all []byte
	for _, packet := range packets {
		content := Build(SNAP, packet)
		all = append(all, make([]byte, -len(all)&3)...)
		all = append(all, 2, 0, 0, 0, 0, 4, 2, 0, 0, 0, 0, 3) // the destination and the source
		all = append(all, Sized(2, content)...)
	}
	return Stack(WiFi(0x88, 1, 0x80, 0), Raw(0, 0, all...))
}

// SwitchTags returns, by name, an example of each kind of switch tag that the decoder always skips. Each can be
// used wherever an EtherType announces what follows.
func SwitchTags() map[string]Layer {
	bridged := MACs(3, 4)
	return map[string]Layer{
		"VN-Tag":                  SwitchTag(0x8926, 0, 0, 0, 20),
		"SGT":                     SwitchTag(0x8909, 1, 1, 0, 1, 0, 42),
		"Cisco's timestamp":       SwitchTag(0x8988, 0, 0, 0, 0, 0, 1),
		"802.1BR":                 SwitchTag(0x893f, 0, 0, 0, 5, 0, 0),
		"Arista's long timestamp": SwitchTag(0xd28b, 0, 1, 0, 0x10, 1, 2, 3, 4, 0, 0, 0, 5),
		"Arista's timestamp":      SwitchTag(0xd28b, 0, 1, 1, 0x20, 1, 2, 0, 0, 0, 5),
		"MACsec":                  Stack(SwitchTag(0x88e5, 0, 0, 0, 0, 0, 1), trailer(16)),
		"MACsec with a channel":   Stack(SwitchTag(0x88e5, 0x20, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 1, 0, 1), trailer(16)),
		"FabricPath":              Stack(Raw(0x8903, 0, 0, 0x60), bridged),
		"802.1ah":                 Stack(Raw(0x88e7, 0, 0, 0, 0x13, 0x88), bridged),
		"NSH":                     Stack(NSH(4), bridged),
	}
}

// trailer adds size bytes after the payload, as MACsec's integrity check value does.
func trailer(size int) Layer {
	return func(p Part) Part {
		p.Bytes = slices.Concat(p.Bytes, slices.Repeat([]byte{0x5a}, size))
		return p
	}
}

// Tunnels returns, by name, the tunnels that gopacket cannot decode. Each goes between an outer and an inner IP header.
func Tunnels() map[string]Layer {
	bridged := MACs(3, 4)
	up, down := UDP(40001, 5247), UDP(5247, 40001) // CAPWAP, to and from the controller
	capwapWithRadioInfo := Raw(0, 0, 0, 0x20, 3, 0x20, 0, 0, 0, 0, 4, 0xbf, 0x23, 0, 0, 0, 0, 0)
	l2tpFields := Raw(0, 0, 0, 7, 0, 9, 0, 1, 0, 1, 0, 2, 0, 0) // two ids, two sequence numbers, and an offset of 2
	return map[string]Layer{
		"VXLAN-GPE of IP":       GPE(77),
		"VXLAN-GPE of Ethernet": Stack(GPE(77), bridged),
		"VXLAN-GPE of NSH":      Stack(GPE(77), NSH(0)),
		"NSH in GRE":            Stack(GRE(0), NSH(4)),
		"CAPWAP":                Stack(up, Raw(0, 0, 0, 0x10, 2, 0, 0, 0, 0, 0), bridged),
		"CAPWAP back":           Stack(down, Raw(0, 0, 0, 0x10, 2, 0, 0, 0, 0, 0), bridged),
		"Cisco's CAPWAP":        Stack(up, capwapWithRadioInfo, WiFi(1, 8), SNAP),
		"Aruba's GRE":           Stack(GRE(0), WiFi(0x88, 1, 0, 0), SNAP),
		"L2TP":                  Stack(UDP(1701, 1701), Raw(0, 0, 0, 2, 0, 7, 0, 9), PPP),
		"L2TP with every field": Stack(UDP(1701, 40001), l2tpWithLength, l2tpFields, PPP),
		"GRE in UDP":            Stack(UDP(50000, 4754), GRE(0)),
		"SGT in GRE":            Stack(GRE(0), sgtInGRE),
		"WCCP":                  Stack(GRE(0), Raw(0x883e, 0, 0x80, 0, 0, 1)),
		"Juniper's mirror":      Stack(UDP(30030, 30030), Payload(8)),
		"Juniper's of PPP":      Stack(UDP(50000, 30030), Payload(8), PPP),
		"EtherIP":               Stack(Raw(0, 97, 0x30, 0), bridged),
		"Ethernet in IP":        Stack(Raw(0, 143), bridged),
	}
}

// sgtInGRE is Cisco's metadata header as GRE carries it, with the payload's EtherType first.
func sgtInGRE(p Part) Part {
	return Raw(0x8909, 0, append(be.AppendUint16(nil, uint16(p.EtherType)), 1, 1, 0, 1, 0, 42)...)(p)
}

// l2tpWithLength is the start of an L2TP header: flags that announce every optional field, and the length.
func l2tpWithLength(p Part) Part {
	return Raw(0, 0, be.AppendUint16([]byte{0x4a, 2}, uint16(4+len(p.Bytes)))...)(p)
}
