package flow

import (
	"encoding/binary"
	"math/bits"
)

// ShortKey is a Key in two words. It is the whole key of an IPv4 flow whose encapsulation has a number. Of IPv6
// addresses, and of an encapsulation without a number, it has only hashes, and the values themselves travel
// beside it. Short keys are comparable only if the same Interner made them.
type ShortKey struct {
	// Addresses has the source in its upper half and the destination in its lower; for IPv6, a hash of each.
	Addresses uint64
	// Rest has, from the top: the source port (16 bits), the destination port (16), the protocol (8), the flags
	// below (4), and the encapsulation's number (20). It is never 0.
	Rest uint64
}

// The flags and masks of ShortKey.Rest.
const (
	IsIPv6 = 1 << 23
	// OwnEncapsulation says that the encapsulation has no number. The number's bits then hold its hash.
	OwnEncapsulation = 1 << 22
	IsOutbound       = 1 << 21
	// IsAggregated marks the key of an aggregate, never that of a packet. The upper bits of the number then hold
	// the rest of an Aggregation.
	IsAggregated = 1 << 20

	numberMask = IsAggregated - 1
	// TupleMask selects the bits that belong to the 5-tuple: the ports, the protocol and the IP version.
	TupleMask = 1<<64 - IsIPv6
)

// TransportBits returns the bits of ShortKey.Rest for two ports and a protocol. The source port is the upper half
// of ports.
func TransportBits(ports uint32, protocol uint8) uint64 {
	return uint64(ports)<<32 | uint64(protocol)<<24
}

// Protocol returns the IP protocol.
func (k ShortKey) Protocol() uint8 { return uint8(k.Rest >> 24) }

// EncapsulationNumber returns the number of the key's encapsulation, or a hash if the key has OwnEncapsulation.
// Take it modulo MaxEncapsulations to remove an aggregate's bits.
func (k ShortKey) EncapsulationNumber() uint32 { return uint32(k.Rest & numberMask) }

// Reverse returns the key of the packets that answer those of k, as Key.Reverse does.
func (k ShortKey) Reverse() ShortKey {
	ports := bits.RotateLeft32(uint32(k.Rest>>32), 16)
	if protocol := k.Protocol(); protocol == ICMP || protocol == ICMPv6 {
		ports = k.reverseICMP()
	}
	return ShortKey{bits.RotateLeft64(k.Addresses, 32), uint64(ports)<<32 | k.Rest&(1<<32-1)}
}

// reverseICMP returns the ports of the reverse key, in which echo requests and replies change places.
func (k ShortKey) reverseICMP() (ports uint32) {
	var whole Key
	k.ExpandTuple(&whole.Tuple, &Addresses{})
	whole = whole.Reverse()
	return uint32(whole.SrcPort)<<16 | uint32(whole.DstPort)
}

// Addresses is the source and then the destination address of an IPv6 packet. Each word is eight octets of the
// header, read as little-endian.
type Addresses [4]uint64

// Set stores two addresses that are in network order.
func (a *Addresses) Set(src, dst *[16]byte) {
	a[0], a[1] = le.Uint64(src[:]), le.Uint64(src[8:])
	a[2], a[3] = le.Uint64(dst[:]), le.Uint64(dst[8:])
}

// Equal reports whether a and b are the same. Unlike ==, it compiles without a call.
func (a *Addresses) Equal(b *Addresses) bool {
	return (a[0]^b[0])|(a[1]^b[1])|(a[2]^b[2])|(a[3]^b[3]) == 0
}

var le = binary.LittleEndian

// ExpandTuple sets t to the key's 5-tuple. It reads ipv6 only if the key has IsIPv6.
func (k ShortKey) ExpandTuple(t *Tuple, ipv6 *Addresses) {
	src, dst := uint64(bits.ReverseBytes32(uint32(k.Addresses>>32))), uint64(bits.ReverseBytes32(uint32(k.Addresses)))
	var srcTail, dstTail uint64 // the last eight octets
	t.Version = 4
	if k.Rest&IsIPv6 != 0 {
		src, srcTail = ipv6[0], ipv6[1]
		dst, dstTail = ipv6[2], ipv6[3]
		t.Version = 6
	}
	le.PutUint64(t.Src[:], src)
	le.PutUint64(t.Src[8:], srcTail)
	le.PutUint64(t.Dst[:], dst)
	le.PutUint64(t.Dst[8:], dstTail)
	t.SrcPort, t.DstPort = uint16(k.Rest>>48), uint16(k.Rest>>32)
	t.Protocol = k.Protocol()
}
