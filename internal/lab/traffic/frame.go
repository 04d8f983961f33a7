// Package traffic builds frames and capture files for the demo, the benchmarks and the tests. The common headers
// come from gopacket, so that they do not depend on our decoder's idea of them.
//
// A frame is written as a list of layers, outermost first, such as Ether(VLAN(5), IP(src, dst), UDP(1, 2)).
// Functions panic on arguments that they cannot encode.
package traffic

import (
	"net"
	"net/netip"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// Layer wraps a payload in a header.
type Layer func(inner Part) Part

// Part is a packet from some header inwards.
type Part struct {
	Bytes []byte
	// EtherType and Protocol are the numbers by which an enclosing header announces this part.
	EtherType layers.EthernetType
	Protocol  layers.IPProtocol
}

// Build returns the bytes of the layers, outermost first. Checksums are right
// only in IPv4 headers.
func Build(stack ...Layer) []byte { return Stack(stack...)(Part{}).Bytes }

// Stack joins layers into one.
func Stack(stack ...Layer) Layer {
	return func(p Part) Part {
		for _, layer := range slices.Backward(stack) {
			p = layer(p)
		}
		return p
	}
}

// wrap returns the bytes of a header followed by inner. It panics on a header that gopacket refuses, which is a
// fault of the caller.
func wrap(header gopacket.SerializableLayer, inner Part) []byte {
	buf := gopacket.NewSerializeBuffer()
	_, isIPv4 := header.(*layers.IPv4)
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: isIPv4}
	if err := gopacket.SerializeLayers(buf, options, header, gopacket.Payload(inner.Bytes)); err != nil {
		panic(err)
	}
	return buf.Bytes()
}

// Raw puts the bytes of header before the payload. The enclosing header announces them by etherType or protocol.
func Raw(etherType layers.EthernetType, protocol layers.IPProtocol, header ...byte) Layer {
	return func(p Part) Part { return Part{slices.Concat(header, p.Bytes), etherType, protocol} }
}

// Payload is n zero bytes.
func Payload(n int) Layer { return Raw(0, 0, make([]byte, n)...) }

// MACs is an Ethernet header whose addresses are 02:00:00:00:00:src and 02:00:00:00:00:dst. It pads the frame to 60
// bytes.
func MACs(src, dst byte) Layer {
	return func(p Part) Part {
		h := &layers.Ethernet{
			SrcMAC:       net.HardwareAddr{2, 0, 0, 0, 0, src},
			DstMAC:       net.HardwareAddr{2, 0, 0, 0, 0, dst},
			EthernetType: p.EtherType,
		}
		return Part{Bytes: wrap(h, p), EtherType: layers.EthernetTypeTransparentEthernetBridging}
	}
}

// Ether returns the layers in an Ethernet frame.
func Ether(stack ...Layer) []byte { return Build(MACs(1, 2), Stack(stack...)) }

// VLAN is an 802.1Q tag.
func VLAN(id uint16) Layer { return Tag(layers.EthernetTypeDot1Q, id) }

// Tag is a VLAN tag of any type.
func Tag(etherType layers.EthernetType, id uint16) Layer {
	return func(p Part) Part {
		return Part{Bytes: wrap(&layers.Dot1Q{VLANIdentifier: id, Type: p.EtherType}, p), EtherType: etherType}
	}
}

// MPLS is a label stack, top first.
func MPLS(labels ...uint32) Layer {
	return func(p Part) Part {
		for i, label := range slices.Backward(labels) {
			p.Bytes = wrap(&layers.MPLS{Label: label, StackBottom: i == len(labels)-1, TTL: 64}, p)
		}
		return Part{p.Bytes, layers.EthernetTypeMPLSUnicast, layers.IPProtocolMPLSInIP}
	}
}

// IPHeader is an IPv4 or IPv6 header, as its addresses decide.
type IPHeader struct {
	Src, Dst netip.Addr
	TTL, TOS uint8
	ID       uint16 // the identification; IPv6 has it only in Fragments
}

// IP is an IPv4 or IPv6 header with a TTL of 64.
func IP(src, dst string) Layer { return Header(src, dst).Layer }

// Header returns the header that IP would use, for a caller that changes its fields or fragments the packet.
func Header(src, dst string) IPHeader {
	return IPHeader{Src: netip.MustParseAddr(src), Dst: netip.MustParseAddr(dst), TTL: 64}
}

// Layer wraps p in the header. The method value h.Layer is a Layer.
func (h IPHeader) Layer(p Part) Part {
	if h.Src.Is4() {
		return Part{wrap(h.ipv4(p), p), layers.EthernetTypeIPv4, layers.IPProtocolIPv4}
	}
	v6 := &layers.IPv6{
		Version: 6, SrcIP: h.Src.AsSlice(), DstIP: h.Dst.AsSlice(),
		HopLimit: h.TTL, TrafficClass: h.TOS, NextHeader: p.Protocol,
	}
	return Part{wrap(v6, p), layers.EthernetTypeIPv6, layers.IPProtocolIPv6}
}

func (h IPHeader) ipv4(p Part) *layers.IPv4 {
	return &layers.IPv4{
		Version: 4, SrcIP: h.Src.AsSlice(), DstIP: h.Dst.AsSlice(),
		TTL: h.TTL, TOS: h.TOS, Id: h.ID, Protocol: p.Protocol,
	}
}

// UDP is a UDP header.
func UDP(src, dst uint16) Layer {
	return func(p Part) Part {
		h := &layers.UDP{SrcPort: layers.UDPPort(src), DstPort: layers.UDPPort(dst)}
		return Part{Bytes: wrap(h, p), Protocol: layers.IPProtocolUDP}
	}
}

// TCP is a TCP header without options.
func TCP(src, dst uint16, flags uint8, sequence uint32) Layer {
	return func(p Part) Part {
		h := &layers.TCP{SrcPort: layers.TCPPort(src), DstPort: layers.TCPPort(dst), Seq: sequence, Window: 1024}
		b := wrap(h, p)
		b[13] = flags
		return Part{Bytes: b, Protocol: layers.IPProtocolTCP}
	}
}

// SCTP is SCTP's common header.
func SCTP(src, dst uint16) Layer {
	return func(p Part) Part {
		h := &layers.SCTP{SrcPort: layers.SCTPPort(src), DstPort: layers.SCTPPort(dst)}
		return Part{Bytes: wrap(h, p), Protocol: layers.IPProtocolSCTP}
	}
}

// ICMP is an ICMP header of eight bytes.
func ICMP(typ, code uint8) Layer { return Raw(0, layers.IPProtocolICMPv4, typ, code, 0, 0, 0, 0, 0, 0) }

// ICMPv6 is an ICMPv6 header of eight bytes.
func ICMPv6(typ, code uint8) Layer {
	return Raw(0, layers.IPProtocolICMPv6, typ, code, 0, 0, 0, 0, 0, 0)
}
