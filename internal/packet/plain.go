package packet

import "flowprobe/internal/flow"

// plainLength is the Ethernet header, an IPv4 header and the start of TCP or UDP.
const plainLength = 14 + 20 + 14

// plain decodes the commonest frames at fixed offsets: unfragmented TCP or UDP
// in IPv4 without options, under at most one tag. It reports false for any other frame, which the
// layers then decode. A test holds the two ways to the same result.
func (d *Decoder) plain(p *flow.Packet, f *Frame) bool {
	if len(f.Data) < plainLength+4 || f.Link != Ethernet || f.SegmentSize != 0 {
		return false
	}
	b, tagged := (*[plainLength]byte)(f.Data), be16(f.Data[12:]) == etherVLAN
	if tagged {
		b = (*[plainLength]byte)(f.Data[4:])
	}
	if be32(b[12:])>>8 != etherIPv4<<8|0x45 || be16(b[20:])&0x3fff != 0 {
		return false
	}
	length, src, dst, flags := be16(b[16:]), be16(b[34:]), be16(b[36:]), b[47]
	if b[23] == flow.UDP && length >= 28 && !d.tunnelPorts.either(src, dst) {
		flags = 0
	} else if b[23] != flow.TCP || length < 40 {
		return false
	}
	copy4(p.Src[:], b[26:])
	copy4(p.Dst[:], b[30:])
	p.SrcPort, p.DstPort, p.Protocol, p.Version = src, dst, b[23], 4
	copyMACs(&p.MACs, f.Data)
	if tagged {
		pushVLAN(p, be16(b[10:]))
	}
	p.Octets, p.TCPFlags, p.TOS, p.TTL = uint32(length), flags, b[15], b[22]
	return true
}
