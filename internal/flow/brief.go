package flow

import (
	"encoding/binary"
	"math/bits"
)

// ShortKey is a Key in two words. It is all of an IPv4 flow's key, if its
// context has a number. Otherwise it has hashes of the rest, which lies beside it.
type ShortKey struct {
	// Addresses has the source above the destination; for IPv6, a hash of each.
	Addresses uint64
	// Rest has, from the top: the two ports, the protocol, the flags below, and
	// the context's number. It is never 0.
	Rest uint64
}

// The flags and masks of ShortKey.Rest.
const (
	IsIPv6           = 1 << 23
	OwnEncapsulation = 1 << 22 // it has no number, but a hash
	IsOutbound       = 1 << 21
	// IsAggregated is set in no packet's key. With it, the bits above the number hold an Aggregation.
	IsAggregated = 1 << 20

	numberMask = IsAggregated - 1
	// TupleMask leaves what is of the 5-tuple.
	TupleMask = 1<<64 - IsIPv6
)

// TransportBits returns the part of Rest that has these values. The source port is
// the upper half of ports.
func TransportBits(ports uint32, protocol uint8) uint64 {
	return uint64(ports)<<32 | uint64(protocol)<<24
}

// Protocol returns the IP protocol.
func (k ShortKey) Protocol() uint8 { return uint8(k.Rest >> 24) }

// Number returns the number of the context, unless the key has its own.
func (k ShortKey) Number() uint32 { return uint32(k.Rest & numberMask) }

// Reverse is Key.Reverse.
func (k ShortKey) Reverse() ShortKey {
	ports := bits.RotateLeft32(uint32(k.Rest>>32), 16)
	if protocol := k.Protocol(); protocol == ICMP || protocol == ICMPv6 {
		ports = k.reverseICMP()
	}
	return ShortKey{bits.RotateLeft64(k.Addresses, 32), uint64(ports)<<32 | k.Rest&(1<<32-1)}
}

func (k ShortKey) reverseICMP() (ports uint32) {
	var whole Key
	k.ExpandTuple(&whole.Tuple, &Addresses{})
	whole = whole.Reverse()
	return uint32(whole.SrcPort)<<16 | uint32(whole.DstPort)
}

// Addresses is the source and then the destination of an IPv6 packet.
type Addresses [4]uint64

// Set reads the two addresses, as they lie in a header.
func (a *Addresses) Set(src, dst *[16]byte) {
	a[0], a[1], a[2], a[3] = le.Uint64(src[:]), le.Uint64(src[8:]), le.Uint64(dst[:]), le.Uint64(dst[8:])
}

// Equal is inlined, unlike ==.
func (a *Addresses) Equal(b *Addresses) bool {
	return (a[0]^b[0])|(a[1]^b[1])|(a[2]^b[2])|(a[3]^b[3]) == 0
}

var le = binary.LittleEndian

// ExpandTuple sets t. It reads ipv6 only for such a key.
func (k ShortKey) ExpandTuple(t *Tuple, ipv6 *Addresses) {
	a0, a1, a2, a3 := uint64(bits.ReverseBytes32(uint32(k.Addresses>>32))), uint64(0), uint64(bits.ReverseBytes32(uint32(k.Addresses))), uint64(0)
	t.Version = 4
	if k.Rest&IsIPv6 != 0 {
		a0, a1, a2, a3, t.Version = ipv6[0], ipv6[1], ipv6[2], ipv6[3], 6
	}
	le.PutUint64(t.Src[:], a0)
	le.PutUint64(t.Src[8:], a1)
	le.PutUint64(t.Dst[:], a2)
	le.PutUint64(t.Dst[8:], a3)
	t.SrcPort, t.DstPort, t.Protocol = uint16(k.Rest>>48), uint16(k.Rest>>32), k.Protocol()
}

// Descriptor is a packet on its way to the cache.
type Descriptor struct {
	Key       ShortKey
	Time      int64 // nanoseconds since 1970
	Octets    uint32
	Count     uint32 // 1, or the segments of a packet that offload merged; 0 if it is only to be inspected
	MACs      MACs
	LabelBits LabelBits
	TCPFlags  uint8
	// Rare is not 0 if the packet is outbound, has labels below the top ones, or has to be inspected.
	Rare uint8
	TOS  uint8
	TTL  uint8
}

// Extra is what few packets have.
type Extra struct {
	Encapsulation Encapsulation // with OwnContext
	Egress        uint32        // with IsOutbound; the context then has no interface
	Deep          DeepLabels    // with a context that has them
}

// MaxDescriptors is the most packets that travel together.
const MaxDescriptors = 128

// Descriptors is a batch of packets. The arrays after the first are touched only for
// the packets that need them.
type Descriptors struct {
	Len       int
	Packets   [MaxDescriptors]Descriptor
	Addresses [MaxDescriptors]Addresses
	Extras    [MaxDescriptors]Extra
}
