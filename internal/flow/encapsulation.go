package flow

// Encapsulation is what a Key has besides its Tuple: the interface or direction, the VLAN tags, the top MPLS labels
// and the tunnel id. A link usually has many flows and few encapsulations, so an Interner numbers them.
type Encapsulation struct {
	place  uint64 // the tunnel id in the upper half, the ingress interface in the lower
	labels uint64 // as Key.Labels
	tags   uint64 // the VLAN ids, 16 bits each from bit 0 up, and above them the fields listed below
}

// The positions of the other fields in Encapsulation.tags.
const (
	vlanCountAt  = 48 // 2 bits
	labelCountAt = 50 // 5 bits
	tunnelAt     = 55 // 8 bits
	outboundBit  = 1 << 63
)

// Inbound returns the encapsulation of a packet without tags, labels or tunnel that arrives on an interface.
func Inbound(ingress uint32) Encapsulation { return Encapsulation{place: uint64(ingress)} }

// Outbound returns the encapsulation of an egress packet without tags, labels or tunnel. The interface is left out
// so that all copies of a packet share a key.
func Outbound() Encapsulation { return Encapsulation{tags: outboundBit} }

// WithVLAN returns e with the id of a further, inner tag, given that tag's control information. Tags beyond
// MaxVLANs are ignored.
func (e Encapsulation) WithVLAN(control uint16) Encapsulation {
	if n := e.tags >> vlanCountAt & 3; n < MaxVLANs {
		e.tags += uint64(control&0x0fff)<<(16*n) + 1<<vlanCountAt
	}
	return e
}

// WithLabel returns e with a further, inner label. The caller ensures that e has fewer than TopLabels labels.
func (e Encapsulation) WithLabel(label uint32) Encapsulation {
	e.labels |= uint64(label) << (20 * e.LabelCount() & 63)
	e.tags += 1 << labelCountAt
	return e
}

// InTunnel returns e with the given tunnel id in place of any earlier one.
func (e Encapsulation) InTunnel(kind Tunnel, id uint32) Encapsulation {
	e.place = uint64(id)<<32 | uint64(uint32(e.place))
	e.tags = e.tags&^(0xff<<tunnelAt) | uint64(kind)<<tunnelAt
	return e
}

// Bare returns e with only its interface and direction.
func (e Encapsulation) Bare() Encapsulation {
	return Encapsulation{place: uint64(e.Ingress()), tags: e.tags & outboundBit}
}

// Ingress returns the ingress interface, which is 0 for an outbound packet.
func (e Encapsulation) Ingress() uint32 { return uint32(e.place) }

// LabelCount returns the number of MPLS labels, including the deep ones.
func (e Encapsulation) LabelCount() uint8 { return uint8(e.tags >> labelCountAt & 31) }

// VLANs returns the VLAN ids in one word, for comparison.
func (e Encapsulation) VLANs() uint64 { return e.tags & (1<<vlanCountAt - 1) }

// Expand sets all fields of k except its Tuple. It runs for every record, and is only just small enough to be
// inlined.
func (e Encapsulation) Expand(k *Key) {
	k.Ingress, k.TunnelID = uint32(e.place), uint32(e.place>>32)
	k.VLANCount, k.LabelCount = uint8(e.tags>>vlanCountAt&3), uint8(e.tags>>labelCountAt&31)
	k.VLANs[0], k.VLANs[1] = uint16(e.tags), uint16(e.tags>>16)
	k.VLANs[2] = uint16(e.tags >> 32)
	k.Tunnel, k.Outbound = Tunnel(e.tags>>tunnelAt), e.tags&outboundBit != 0
	k.Labels = e.labels
}

// encapsulationOf is the inverse of Expand. It drops the interface of an outbound key.
func encapsulationOf(k *Key) Encapsulation {
	e := Inbound(k.Ingress)
	if k.Outbound {
		e = Outbound()
	}
	e.labels = k.Labels
	e.tags |= uint64(k.VLANs[0]) | uint64(k.VLANs[1])<<16 | uint64(k.VLANs[2])<<32
	e.tags |= uint64(k.VLANCount)<<vlanCountAt | uint64(k.LabelCount)<<labelCountAt
	return e.InTunnel(k.Tunnel, k.TunnelID)
}

// MaxEncapsulations is one more than the highest number that an encapsulation can get. None gets 0.
const MaxEncapsulations = 1 << 14

// Encapsulations is an Interner's table of encapsulations, by number. An entry never changes once a key refers to
// it, so a goroutine that has received the key may read the entry without a lock.
type Encapsulations [MaxEncapsulations]Encapsulation
