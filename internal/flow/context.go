package flow

// Encapsulation is what a Key has besides its Tuple: the interface, tags, labels and
// tunnel. A link has many flows and few contexts.
type Encapsulation struct {
	place  uint64 // the tunnel id above the interface
	labels uint64 // as in Key
	tags   uint64 // the VLAN ids, 16 bits each from bit 0 up, and then the fields below
}

const (
	vlanCountAt  = 48 // 2 bits
	labelCountAt = 50 // 5 bits
	tunnelAt     = 55 // 8 bits
	outboundBit  = 1 << 63
)

// Inbound returns the context of a bare packet that arrives on an interface.
func Inbound(ingress uint32) Encapsulation { return Encapsulation{place: uint64(ingress)} }

// Outbound returns that of one that leaves by any.
func Outbound() Encapsulation { return Encapsulation{tags: outboundBit} }

// WithVLAN adds an inner tag, unless there are MaxVLANs.
func (c Encapsulation) WithVLAN(control uint16) Encapsulation {
	if n := c.tags >> vlanCountAt & 3; n < MaxVLANs {
		c.tags += uint64(control&0x0fff)<<(16*n) + 1<<vlanCountAt
	}
	return c
}

// WithLabel adds an inner label to fewer than TopLabels.
func (c Encapsulation) WithLabel(label uint32) Encapsulation {
	c.labels |= uint64(label) << (20 * c.LabelCount() & 63)
	c.tags += 1 << labelCountAt
	return c
}

// InTunnel replaces the tunnel id.
func (c Encapsulation) InTunnel(kind Tunnel, id uint32) Encapsulation {
	c.place = uint64(id)<<32 | uint64(uint32(c.place))
	c.tags = c.tags&^(0xff<<tunnelAt) | uint64(kind)<<tunnelAt
	return c
}

// Bare returns the interface and the direction alone.
func (c Encapsulation) Bare() Encapsulation {
	return Encapsulation{place: uint64(c.Ingress()), tags: c.tags & outboundBit}
}

// Ingress returns the interface.
func (c Encapsulation) Ingress() uint32 { return uint32(c.place) }

// LabelCount includes the deep labels.
func (c Encapsulation) LabelCount() uint8 { return uint8(c.tags >> labelCountAt & 31) }

// VLANs returns the ids in one word.
func (c Encapsulation) VLANs() uint64 { return c.tags & (1<<vlanCountAt - 1) }

// Expand sets all of k but its Tuple.
func (c Encapsulation) Expand(k *Key) {
	k.VLANCount, k.LabelCount, k.Ingress, k.TunnelID = uint8(c.tags>>vlanCountAt&3), c.LabelCount(), uint32(c.place), uint32(c.place>>32)
	k.VLANs[0], k.VLANs[1], k.VLANs[2] = uint16(c.tags), uint16(c.tags>>16), uint16(c.tags>>32)
	k.Tunnel, k.Outbound, k.Labels = Tunnel(c.tags>>tunnelAt), c.tags&outboundBit != 0, c.labels
}

func contextOf(k *Key) Encapsulation {
	c := Inbound(k.Ingress)
	if k.Outbound {
		c = Outbound()
	}
	c.labels = k.Labels
	c.tags |= uint64(k.VLANs[0]) | uint64(k.VLANs[1])<<16 | uint64(k.VLANs[2])<<32 | uint64(k.VLANCount)<<vlanCountAt | uint64(k.LabelCount)<<labelCountAt
	return c.InTunnel(k.Tunnel, k.TunnelID)
}

// MaxEncapsulations is one more than how many contexts get a number.
const MaxEncapsulations = 1 << 14

// Encapsulations has them by number. An entry never changes once a key names it, so
// whoever is handed that key may read it.
type Encapsulations [MaxEncapsulations]Encapsulation
