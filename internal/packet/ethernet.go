package packet

import "flowprobe/internal/flow"

const (
	etherIPv4          = 0x0800
	etherIPv6          = 0x86dd
	etherBridged       = 0x6558 // an Ethernet header
	etherVLAN          = 0x8100
	etherServiceVLAN   = 0x88a8
	etherOldQinQ       = 0x9100
	etherMPLS          = 0x8847
	etherMPLSMulticast = 0x8848
	etherPPPoE         = 0x8864
	etherReserved      = 0xffff
	maxLengthField     = 1500 // up to here, the field is an 802.3 length
)

func (d *Decoder) ethernet(p *flow.Packet, b []byte, wire int) Fate {
	return d.etherType(p, etherBridged, b, wire)
}

// etherType decodes b, which follows a type field with the value typ. It loops over Ethernet headers and tags until
// it reaches IP, MPLS or PPPoE.
func (d *Decoder) etherType(p *flow.Packet, typ uint16, b []byte, wire int) Fate {
	for {
		var size int
		switch typ {
		case etherIPv4:
			return d.ipv4(p, b, wire)
		case etherIPv6:
			return d.ipv6(p, b, wire)
		case etherBridged:
			if len(b) < 14 {
				return Malformed
			}
			(*flow.MACs)(b).CopyTo(&p.MACs)
			typ, size = be16(b[12:]), 14
		case etherVLAN, etherServiceVLAN, etherOldQinQ:
			if len(b) < 4 {
				return Malformed
			}
			pushVLAN(p, be16(b))
			typ, size = be16(b[2:]), 4
		case etherMPLS, etherMPLSMulticast:
			return d.mpls(p, b, wire)
		case etherPPPoE:
			d.state.etherType = etherPPPoE
			return d.pppoe(p, b, wire)
		default:
			d.state.etherType = etherTypeIn(typ, b)
			typ, size = skipTag(typ, b)
			if size == 0 {
				return NotIP
			} else if size > len(b) {
				return Malformed
			}
		}
		b, wire = b[size:], wire-size
	}
}

// isSNAP reports whether b starts with an LLC/SNAP header that ends in an EtherType (RFC 1042, IEEE 802.1H).
func isSNAP(b []byte) bool {
	return len(b) >= 8 && string(b[:5]) == "\xaa\xaa\x03\x00\x00" && (b[5] == 0 || b[5] == 0xf8)
}

// pushVLAN adds the VLAN id in a tag's control information to p. Tags beyond flow.MaxVLANs are ignored.
func pushVLAN(p *flow.Packet, control uint16) {
	if p.VLANCount < flow.MaxVLANs {
		p.VLANs[p.VLANCount] = control & 0x0fff
		p.VLANCount++
	}
}
