package packet

import "flowprobe/internal/flow"

const (
	etherIPv4          = 0x0800
	etherIPv6          = 0x86dd
	etherVLAN          = 0x8100
	etherServiceVLAN   = 0x88a8
	etherOldQinQ       = 0x9100
	etherMPLS          = 0x8847
	etherMPLSMulticast = 0x8848
)

func (d *Decoder) ethernet(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 14 {
		return Malformed
	}
	p.MACs = flow.MACs(b)
	return d.etherType(p, be16(b[12:]), b[14:], wire-14)
}

// etherType decodes whatever follows a type field.
func (d *Decoder) etherType(p *flow.Packet, typ uint16, b []byte, wire int) Fate {
	for {
		switch typ {
		case etherIPv4:
			return d.ipv4(p, b, wire)
		case etherIPv6:
			return d.ipv6(p, b, wire)
		case etherVLAN, etherServiceVLAN, etherOldQinQ:
			if len(b) < 4 {
				return Malformed
			}
			pushVLAN(p, be16(b))
			typ, b, wire = be16(b[2:]), b[4:], wire-4
		case etherMPLS, etherMPLSMulticast:
			return d.mpls(p, b, wire)
		default:
			return NotIP
		}
	}
}

func pushVLAN(p *flow.Packet, control uint16) {
	if p.VLANCount < flow.MaxVLANs {
		p.VLANs[p.VLANCount] = control & 0x0fff
		p.VLANCount++
	}
}
