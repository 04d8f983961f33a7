package packet

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// plainLength is the Ethernet header, an IPv4 header and the start of TCP or UDP.
const plainLength = 14 + 20 + 14

// plainRun is short for the commonest case: a run of bare TCP or UDP in IPv4, on
// the interface of the bare packet before. It returns the length of the run. It calls
// nothing, so its values stay in registers.
func (d *Decoder) plainRun(frames []Frame, out []flow.Brief) int {
	ingress, number := d.Packer.Last()
	out, ports := out[:len(frames)], d.tunnelPorts
	for i := range frames {
		f, p := &frames[i], &out[i]
		if len(f.Data) < plainLength || f.Interface != ingress || f.Link != Ethernet || f.SegmentSize != 0 || f.Tagged || f.Outbound {
			return i
		}
		b := (*[plainLength]byte)(f.Data)
		length, flags := be16(b[16:]), b[47]
		if be32(b[12:])>>8 != etherIPv4<<8|0x45 || be16(b[20:])&0x3fff != 0 {
			return i
		}
		if b[23] == flow.UDP && length >= 28 && !ports.either(be16(b[34:]), be16(b[36:])) {
			flags = 0
		} else if b[23] != flow.TCP || length < 40 {
			return i
		}
		p.Key.Addresses, p.Key.Rest = binary.BigEndian.Uint64(b[26:]), flow.Transport(be32(b[34:]), b[23])|number
		p.Time, p.Octets, p.Count = f.Time, uint32(length), 1
		(*flow.MACs)(b[:]).CopyTo(&p.MACs)
		p.LabelBits, p.TCPFlags, p.TOS, p.TTL, p.Rare = 0, flags, b[15], b[22], 0
	}
	return len(frames)
}
