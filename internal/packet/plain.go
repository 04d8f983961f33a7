package packet

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// plainRun is short for the commonest case: a run of bare TCP or UDP, on the
// interface of the bare packet before. It fills out from the nth packet on, and
// returns the length of the run. It calls nothing, so its values stay in registers.
func (d *Decoder) plainRun(frames []Frame, out *flow.Briefs, n int) int {
	const ipv4, ipv6 = 14 + 20, 14 + 40 // where the transport header starts
	const withFlags = 14                // of TCP
	ingress, number := d.Packer.Last()
	for i := range frames {
		f, at := &frames[i], uint(n+i)%flow.MaxBriefs
		if len(f.Data) < ipv4+withFlags || f.Interface != ingress || f.Link != Ethernet || f.SegmentSize != 0 || f.Tagged || f.Outbound {
			return i
		}
		p, b := &out.Packets[at], f.Data
		var payload int
		var ports uint32
		var protocol, flags uint8
		rest := number
		if start := be32(b[12:]); start>>8 == etherIPv4<<8|0x45 && be16(b[20:])&0x3fff == 0 {
			length := be16(b[16:])
			payload, protocol, ports, flags = int(length)-20, b[23], be32(b[ipv4:]), b[ipv4+13]
			p.Key.Addresses, p.Octets, p.TOS, p.TTL = binary.BigEndian.Uint64(b[26:]), uint32(length), uint8(start), b[22]
		} else if start>>12 == etherIPv6<<4|6 && len(b) >= ipv6+8 && (b[20] == flow.UDP || len(b) >= ipv6+withFlags) {
			a := &out.Addresses[at]
			a.Set((*[16]byte)(b[22:]), (*[16]byte)(b[38:]))
			payload, protocol, ports, flags = int(be16(b[18:])), b[20], be32(b[ipv6:]), b[min(ipv6+13, len(b)-1)]
			p.Key.Addresses, rest = d.Packer.Shorten(a[0], a[1])<<32|d.Packer.Shorten(a[2], a[3]), number|flow.IsIPv6
			p.Octets, p.TOS, p.TTL = uint32(payload+40), uint8(start>>4), b[21]
		}
		if protocol == flow.UDP && payload >= 8 && !d.tunnelPorts.either(uint16(ports>>16), uint16(ports)) {
			flags = 0
		} else if protocol != flow.TCP || payload < 20 {
			return i
		}
		p.Key.Rest, p.Time, p.Count = flow.Transport(ports, protocol)|rest, f.Time, 1
		p.LabelBits, p.TCPFlags, p.Rare = 0, flags, 0
		(*flow.MACs)(b).CopyTo(&p.MACs)
	}
	return len(frames)
}
