package packet

// This file is the fastest path, for the commonest case: a run of bare TCP or UDP packets, without tags or tunnels,
// on the same interface as the bare packet before them. Each loop calls nothing and handles one IP version, so its
// values stay in registers.

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// bareRun decodes the leading bare packets of frames into out, from descriptor n on, and returns their number. All
// have the IP version of the first. The caller must have checked d.Interner.LastWasBare.
func (d *Decoder) bareRun(frames []Frame, out *flow.Descriptors, n int) int {
	if b := frames[0].Data; len(b) >= 14 && be16(b[12:]) == etherIPv6 {
		return d.bareIPv6(frames, out.Packets[n:], out.Addresses[n:])
	}
	return d.bareIPv4(frames, out.Packets[n:])
}

// isBareOn reports whether f is an inbound Ethernet frame on an interface, untouched by offloads.
func (f *Frame) isBareOn(ingress uint32) bool {
	return f.Interface == ingress && *f.metadataWord() == metadataWordOf(Ethernet)
}

// bareIPv4 is bareRun for IPv4. It may overwrite the descriptor after the run.
func (d *Decoder) bareIPv4(frames []Frame, out []flow.Descriptor) int {
	const transport, needed = 14 + 20, 14 + 20 + 14 // up to TCP's flags
	// Bytes 12 to 14 and 20 to 21, in the order in which a little-endian load has them.
	const typeAndVersion, fragmentBits = 0x45_0008, 0xff3f
	ingress, number := d.Interner.Last()
	out = out[:len(frames)] // spares the loop a bounds check
	tunnels := d.tunnelPorts
	for i := range frames {
		f, p := &frames[i], &out[i]
		if len(f.Data) < needed || !f.isBareOn(ingress) {
			return i
		}
		b := (*[needed]byte)(f.Data)
		if binary.LittleEndian.Uint32(b[12:])&0xff_ffff != typeAndVersion ||
			binary.LittleEndian.Uint16(b[20:])&fragmentBits != 0 {
			return i
		}
		// The descriptor is filled before the last checks, which leaves fewer values to keep in registers.
		p.Key.Addresses = binary.BigEndian.Uint64(b[26:])
		p.Time = f.Time
		(*flow.MACs)(b[:]).CopyTo(&p.MACs)
		p.LabelBits = 0
		p.TCPFlags = 0
		p.Rare = 0
		p.TOS, p.TTL = b[15], b[22]
		length := uint32(be16(b[16:]))
		protocol := b[23]
		ports := be32(b[transport:])
		p.Key.Rest = flow.TransportBits(ports, protocol) | number
		p.Octets, p.Count = length, 1
		if protocol == flow.TCP && length >= 20+20 {
			p.TCPFlags = b[transport+13]
		} else if protocol != flow.UDP || length < 20+8 || tunnels.mayBeTunnel(uint16(ports>>16), uint16(ports)) {
			return i
		}
	}
	return len(frames)
}

// bareIPv6 is bareRun for IPv6.
func (d *Decoder) bareIPv6(frames []Frame, out []flow.Descriptor, addresses []flow.Addresses) int {
	const transport, needed = 14 + 40, 14 + 40 + 8
	ingress, number := d.Interner.Last()
	out, addresses = out[:len(frames)], addresses[:len(frames)]
	for i := range frames {
		f, p := &frames[i], &out[i]
		a := &addresses[i]
		if len(f.Data) < needed || !f.isBareOn(ingress) || be32(f.Data[12:])>>12 != etherIPv6<<4|6 {
			return i
		}
		b := (*[needed]byte)(f.Data)
		payload := be16(b[18:])
		protocol := b[20]
		ports := be32(b[transport:])
		flags := uint8(0)
		if protocol == flow.TCP && payload >= 20 && len(f.Data) > transport+13 {
			flags = f.Data[transport+13]
		} else if protocol != flow.UDP || payload < 8 || d.tunnelPorts.mayBeTunnel(uint16(ports>>16), uint16(ports)) {
			return i
		}
		p.Key.Rest = flow.TransportBits(ports, protocol) | flow.IsIPv6 | number
		p.Time = f.Time
		p.Octets, p.Count = uint32(payload)+40, 1
		(*flow.MACs)(b[:]).CopyTo(&p.MACs)
		tos := uint8(be16(b[14:]) >> 4)
		ttl := b[21]
		p.LabelBits = 0
		p.TCPFlags = flags
		p.TOS, p.TTL = tos, ttl
		p.Rare = 0
		a.Set((*[16]byte)(b[22:]), (*[16]byte)(b[38:]))
		p.Key.Addresses = d.Interner.HashIPv6(a[0], a[1])<<32 | d.Interner.HashIPv6(a[2], a[3])
	}
	return len(frames)
}
