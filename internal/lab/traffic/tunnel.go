package traffic

import (
	"encoding/binary"
	"slices"

	"github.com/google/gopacket/layers"
)

var be = binary.BigEndian

// Extension is an IPv6 extension header of eight bytes.
func Extension(kind layers.IPProtocol) Layer {
	return func(p Part) Part { return Raw(0, kind, byte(p.Protocol), 0, 0, 0, 0, 0, 0, 0)(p) }
}

// Fragments returns the fragments of a packet with this header, each with up to size bytes of the payload. Size
// must be a multiple of 8.
func (h IPHeader) Fragments(size int, payload ...Layer) (fragments []Layer) {
	whole := Stack(payload...)(Part{})
	for offset := 0; offset < len(whole.Bytes); offset += size {
		piece := Part{Bytes: whole.Bytes[offset:min(offset+size, len(whole.Bytes))], Protocol: whole.Protocol}
		var more uint16
		if offset+size < len(whole.Bytes) {
			more = 1
		}
		var packet Part
		if h.Src.Is4() {
			header := h.ipv4(piece)
			header.FragOffset, header.Flags = uint16(offset/8), layers.IPv4Flag(more)
			packet = Part{wrap(header, piece), layers.EthernetTypeIPv4, layers.IPProtocolIPv4}
		} else {
			header := be.AppendUint16([]byte{byte(whole.Protocol), 0}, uint16(offset)|more)
			header = be.AppendUint32(header, uint32(h.ID))
			packet = h.Layer(Raw(0, layers.IPProtocolIPv6Fragment, header...)(piece))
		}
		fragments = append(fragments, func(Part) Part { return packet })
	}
	return fragments
}

// GRE is a GRE header with the given flags and optional fields.
func GRE(flags uint16, fields ...uint32) Layer {
	return func(p Part) Part {
		header := be.AppendUint16(be.AppendUint16(nil, flags), uint16(p.EtherType))
		for _, field := range fields {
			header = be.AppendUint32(header, field)
		}
		return Raw(0, layers.IPProtocolGRE, header...)(p)
	}
}

// ERSPAN is an ERSPAN header of type II, with its GRE header.
func ERSPAN(session uint16) Layer {
	return Stack(GRE(0x1000, 1), Raw(0x88be, 0, 0x10, 0, byte(session>>8), byte(session), 0, 0, 0, 0))
}

// VXLAN is a VXLAN header with its UDP header.
func VXLAN(vni uint32) Layer {
	return Stack(UDP(50000, 4789), func(p Part) Part {
		return Part{Bytes: wrap(&layers.VXLAN{ValidIDFlag: true, VNI: vni}, p)}
	})
}

// Geneve is a Geneve header with one option, and its UDP header.
func Geneve(vni uint32) Layer {
	return Stack(UDP(50000, 6081), func(p Part) Part {
		header := be.AppendUint16([]byte{1, 0}, uint16(p.EtherType))
		header = be.AppendUint32(header, vni<<8)
		header = append(header, 0, 0, 0, 0) // an option without data
		return Raw(0, 0, header...)(p)
	})
}

// GTP is a GTP-U header with the given number of extension headers, and its UDP header.
func GTP(teid uint32, extensions int) Layer {
	return Stack(UDP(2152, 2152), func(p Part) Part {
		flags := byte(0x30)
		var rest []byte // the optional fields and the extension headers
		if extensions > 0 {
			flags = 0x34
			rest = slices.Concat([]byte{0, 0, 0}, slices.Repeat([]byte{0x85, 1, 0, 0}, extensions), []byte{0})
		}
		header := be.AppendUint16([]byte{flags, 0xff}, uint16(len(rest)+len(p.Bytes)))
		header = be.AppendUint32(header, teid)
		return Raw(0, 0, append(header, rest...)...)(p)
	})
}
