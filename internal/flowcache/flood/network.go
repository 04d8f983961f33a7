package flood

import (
	"encoding/binary"
	"math"
	"math/bits"
	"math/rand/v2"
	"net/netip"

	"flowprobe/internal/flow"
)

// address is an IP address as a number. IPv4 takes the top 32 bits.
type address struct{ high, low uint64 }

// prefix clears all but the first length bits.
func (a address) prefix(length uint8) address {
	const all = ^uint64(0)
	if length <= 64 {
		return address{high: a.high &^ (all >> length)}
	}
	return address{a.high, a.low &^ (all >> (length - 64))}
}

// newFlow is the part of a flow's key that the analysis looks at. Both arrays are indexed by flow.Side.
type newFlow struct {
	addresses [flow.Sides]address
	ports     [flow.Sides]uint16
	isIPv6    bool
}

// set fills f from a key. It reads ipv6 only if the key is of an IPv6 flow.
func (f *newFlow) set(key flow.ShortKey, ipv6 *flow.Addresses) {
	f.ports[flow.Source], f.ports[flow.Destination] = uint16(key.Rest>>48), uint16(key.Rest>>32)
	f.isIPv6 = key.Rest&flow.IsIPv6 != 0
	if f.isIPv6 {
		f.addresses[flow.Source] = address{bits.ReverseBytes64(ipv6[0]), bits.ReverseBytes64(ipv6[1])}
		f.addresses[flow.Destination] = address{bits.ReverseBytes64(ipv6[2]), bits.ReverseBytes64(ipv6[3])}
	} else {
		f.addresses[flow.Source] = address{high: key.Addresses >> 32 << 32}
		f.addresses[flow.Destination] = address{high: key.Addresses << 32}
	}
}

// scope is a way to group flows: by a prefix of one of their addresses.
type scope struct {
	side   flow.Side
	length uint8
	isIPv6 bool
}

// number returns a value that differs for each scope.
func (s scope) number() uint64 {
	n := uint64(s.length)<<2 | uint64(s.side)<<1
	if s.isIPv6 {
		n++
	}
	return n
}

// words converts an address on the scope's side to the form that a key has: for IPv6, two words of flow.Addresses;
// for IPv4, flow.ShortKey.Addresses and 0.
func (s scope) words(a address) [2]uint64 {
	if s.isIPv6 {
		return [2]uint64{bits.ReverseBytes64(a.high), bits.ReverseBytes64(a.low)}
	}
	return [2]uint64{a.high >> (32 * s.side)}
}

// mask returns the words that have the bits of the scope's prefix set.
func (s scope) mask() [2]uint64 {
	return s.words(address{math.MaxUint64, math.MaxUint64}.prefix(s.length))
}

// Network is the flows from or to one prefix. The zero value is all flows.
type Network struct {
	address address
	scope   scope
}

func (n Network) contains(f *newFlow) bool {
	return f.isIPv6 == n.scope.isIPv6 && f.addresses[n.scope.side].prefix(n.scope.length) == n.address
}

// String returns words such as "to 192.0.2.0/24".
func (n Network) String() string {
	if n.scope.length == 0 {
		return "between any hosts"
	}
	var octets [16]byte
	binary.BigEndian.PutUint64(octets[:], n.address.high)
	binary.BigEndian.PutUint64(octets[8:], n.address.low)
	first := netip.AddrFrom16(octets)
	if !n.scope.isIPv6 {
		first = netip.AddrFrom4([4]byte(octets[:]))
	}
	preposition := [...]string{flow.Source: "from ", flow.Destination: "to "}[n.scope.side]
	if int(n.scope.length) == first.BitLen() {
		return preposition + first.String()
	}
	return preposition + netip.PrefixFrom(first, int(n.scope.length)).String()
}

// hasher has random seeds, so that nobody on the link can aim addresses at one slot.
type hasher struct{ a, b, c uint64 }

func newHasher() hasher { return hasher{rand.Uint64(), rand.Uint64(), rand.Uint64()} }

func (h *hasher) of(a address) uint64 { return flow.Fold(flow.Fold(a.high^h.a, a.low^h.b), h.c) >> 16 }
