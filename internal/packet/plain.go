package packet

// This file is short for the commonest case: a run of bare TCP or UDP, on the
// interface of the bare packet before. Each loop calls nothing and does one
// thing, so its values stay in registers.

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// plainRun fills out from the nth packet on, and returns the length of the run.
func (d *Decoder) plainRun(frames []Frame, out *flow.Descriptors, n int) int {
	if b := frames[0].Data; len(b) >= 14 && be16(b[12:]) == etherIPv6 {
		return d.plainIPv6(frames, out.Packets[n:], out.Addresses[n:])
	}
	return d.plainIPv4(frames, out.Packets[n:])
}

func (f *Frame) isBareOn(ingress uint32) bool {
	return f.Interface == ingress && *f.hints() == hintsOf(Ethernet)
}

func (d *Decoder) plainIPv4(frames []Frame, out []flow.Descriptor) int {
	const transport, needed = 14 + 20, 14 + 20 + 14 // up to TCP's flags
	// Bytes 12 to 14 and 20 to 21, in the order in which a little-endian load has them.
	const typeAndVersion, fragmentBits = 0x45_0008, 0xff3f
	ingress, number := d.Interner.Last()
	out, tunnels := out[:len(frames)], d.tunnelPorts
	for i := range frames {
		f, p := &frames[i], &out[i]
		if len(f.Data) < needed || !f.isBareOn(ingress) {
			return i
		}
		b := (*[needed]byte)(f.Data)
		if binary.LittleEndian.Uint32(b[12:])&0xff_ffff != typeAndVersion || binary.LittleEndian.Uint16(b[20:])&fragmentBits != 0 {
			return i
		}
		// The brief is filled before the last checks, which leaves fewer values to keep.
		p.Key.Addresses = binary.BigEndian.Uint64(b[26:])
		p.Time = f.Time
		(*flow.MACs)(b[:]).CopyTo(&p.MACs)
		p.LabelBits, p.TCPFlags, p.Rare = 0, 0, 0
		p.TOS, p.TTL = b[15], b[22]
		length, protocol, ports := uint32(be16(b[16:])), b[23], be32(b[transport:])
		p.Key.Rest = flow.TransportBits(ports, protocol) | number
		p.Octets, p.Count = length, 1
		if protocol == flow.TCP && length >= 20+20 {
			p.TCPFlags = b[transport+13]
		} else if protocol != flow.UDP || length < 20+8 || tunnels.either(uint16(ports>>16), uint16(ports)) {
			return i
		}
	}
	return len(frames)
}

func (d *Decoder) plainIPv6(frames []Frame, out []flow.Descriptor, addresses []flow.Addresses) int {
	const transport, needed = 14 + 40, 14 + 40 + 8
	ingress, number := d.Interner.Last()
	out, addresses = out[:len(frames)], addresses[:len(frames)]
	for i := range frames {
		f, p, a := &frames[i], &out[i], &addresses[i]
		if len(f.Data) < needed || !f.isBareOn(ingress) || be32(f.Data[12:])>>12 != etherIPv6<<4|6 {
			return i
		}
		b := (*[needed]byte)(f.Data)
		payload, protocol, ports, flags := be16(b[18:]), b[20], be32(b[transport:]), uint8(0)
		if protocol == flow.TCP && payload >= 20 && len(f.Data) > transport+13 {
			flags = f.Data[transport+13]
		} else if protocol != flow.UDP || payload < 8 || d.tunnelPorts.either(uint16(ports>>16), uint16(ports)) {
			return i
		}
		p.Key.Rest, p.Time, p.Octets, p.Count = flow.TransportBits(ports, protocol)|flow.IsIPv6|number, f.Time, uint32(payload)+40, 1
		(*flow.MACs)(b[:]).CopyTo(&p.MACs)
		p.LabelBits, p.TCPFlags, p.TOS, p.TTL, p.Rare = 0, flags, uint8(be16(b[14:])>>4), b[21], 0
		a.Set((*[16]byte)(b[22:]), (*[16]byte)(b[38:]))
		p.Key.Addresses = d.Interner.Shorten(a[0], a[1])<<32 | d.Interner.Shorten(a[2], a[3])
	}
	return len(frames)
}
