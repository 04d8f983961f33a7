package packet

// This file is short for the commonest case: a run of bare TCP or UDP, on the
// interface of the bare packet before. Each loop calls nothing and does one
// thing, so its values stay in registers.

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// plainRun fills out from the nth packet on, and returns the length of the run.
func (d *Decoder) plainRun(frames []Frame, out *flow.Briefs, n int) int {
	if b := frames[0].Data; len(b) >= 14 && be16(b[12:]) == etherIPv6 {
		return d.plainIPv6(frames, out.Packets[n:], out.Addresses[n:])
	}
	return d.plainIPv4(frames, out.Packets[n:])
}

func (f *Frame) isBareOn(ingress uint32) bool {
	return f.Interface == ingress && f.Link == Ethernet && f.SegmentSize == 0 && !f.Tagged && !f.Outbound
}

func (d *Decoder) plainIPv4(frames []Frame, out []flow.Brief) int {
	const transport, needed = 14 + 20, 14 + 20 + 14 // up to TCP's flags
	ingress, number := d.Packer.Last()
	out, tunnels := out[:len(frames)], d.tunnelPorts
	for i := range frames {
		f, p := &frames[i], &out[i]
		if len(f.Data) < needed || !f.isBareOn(ingress) {
			return i
		}
		b := (*[needed]byte)(f.Data)
		if be32(b[12:])>>8 != etherIPv4<<8|0x45 || be16(b[20:])&0x3fff != 0 {
			return i
		}
		length, protocol, ports, flags := be16(b[16:]), b[23], be32(b[transport:]), b[transport+13]
		if protocol == flow.UDP && length >= 20+8 && !tunnels.either(uint16(ports>>16), uint16(ports)) {
			flags = 0
		} else if protocol != flow.TCP || length < 20+20 {
			return i
		}
		p.Key.Addresses, p.Key.Rest = binary.BigEndian.Uint64(b[26:]), flow.Transport(ports, protocol)|number
		p.Time, p.Octets, p.Count = f.Time, uint32(length), 1
		(*flow.MACs)(b[:]).CopyTo(&p.MACs)
		p.LabelBits, p.TCPFlags, p.TOS, p.TTL, p.Rare = 0, flags, b[15], b[22], 0
	}
	return len(frames)
}

func (d *Decoder) plainIPv6(frames []Frame, out []flow.Brief, addresses []flow.Addresses) int {
	const transport, needed = 14 + 40, 14 + 40 + 8
	ingress, number := d.Packer.Last()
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
		p.Key.Rest, p.Time, p.Octets, p.Count = flow.Transport(ports, protocol)|flow.IsIPv6|number, f.Time, uint32(payload)+40, 1
		(*flow.MACs)(b[:]).CopyTo(&p.MACs)
		p.LabelBits, p.TCPFlags, p.TOS, p.TTL, p.Rare = 0, flags, uint8(be16(b[14:])>>4), b[21], 0
		a.Set((*[16]byte)(b[22:]), (*[16]byte)(b[38:]))
		p.Key.Addresses = d.Packer.Shorten(a[0], a[1])<<32 | d.Packer.Shorten(a[2], a[3])
	}
	return len(frames)
}
