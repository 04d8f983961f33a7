package flood

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"net/netip"

	"flowprobe/internal/flow"
)

// Address is an IP address as a number. IPv4 takes the top 32 bits.
type Address struct{ High, Low uint64 }

// prefix clears all but the first length bits.
func (a Address) prefix(length uint8) Address {
	const all = ^uint64(0)
	if length <= 64 {
		return Address{High: a.High &^ (all >> length)}
	}
	return Address{a.High, a.Low &^ (all >> (length - 64))}
}

// Flow is what a Guard looks at of a new flow. Both arrays are by flow.Side.
type Flow struct {
	Addresses [2]Address
	Ports     [2]uint16
	IsIPv6    bool
}

// Set reads a key. It looks at ipv6 only if the key is of that version.
func (f *Flow) Set(key flow.ShortKey, ipv6 *flow.Addresses) {
	f.Ports[flow.Source], f.Ports[flow.Destination] = uint16(key.Rest>>48), uint16(key.Rest>>32)
	f.IsIPv6 = key.Rest&flow.IsIPv6 != 0
	if f.IsIPv6 {
		f.Addresses[flow.Source] = Address{bits.ReverseBytes64(ipv6[0]), bits.ReverseBytes64(ipv6[1])}
		f.Addresses[flow.Destination] = Address{bits.ReverseBytes64(ipv6[2]), bits.ReverseBytes64(ipv6[3])}
	} else {
		f.Addresses[flow.Source] = Address{High: key.Addresses >> 32 << 32}
		f.Addresses[flow.Destination] = Address{High: key.Addresses << 32}
	}
}

// PackIPv4 returns flow.ShortKey.Addresses.
func (f *Flow) PackIPv4() uint64 {
	return f.Addresses[flow.Source].High | f.Addresses[flow.Destination].High>>32
}

// PackIPv6 sets to.
func (f *Flow) PackIPv6(to *flow.Addresses) {
	for side, a := range &f.Addresses {
		to[2*side], to[2*side+1] = bits.ReverseBytes64(a.High), bits.ReverseBytes64(a.Low)
	}
}

// scope is a way to group flows: by a prefix of one of their addresses.
type scope struct {
	side   flow.Side
	length uint8
	isIPv6 bool
}

// Network is the flows from or to one prefix. The zero value is all flows.
type Network struct {
	address Address
	scope   scope
}

func (n Network) contains(f *Flow) bool {
	return f.IsIPv6 == n.scope.isIPv6 && f.Addresses[n.scope.side].prefix(n.scope.length) == n.address
}

// String returns words such as "to 192.0.2.0/24".
func (n Network) String() string {
	if n.scope.length == 0 {
		return "between any hosts"
	}
	var octets [16]byte
	binary.BigEndian.PutUint64(octets[:], n.address.High)
	binary.BigEndian.PutUint64(octets[8:], n.address.Low)
	address := netip.AddrFrom16(octets)
	if !n.scope.isIPv6 {
		address = netip.AddrFrom4([4]byte(octets[:]))
	}
	preposition := [...]string{flow.Source: "from ", flow.Destination: "to "}[n.scope.side]
	if int(n.scope.length) == address.BitLen() {
		return preposition + address.String()
	}
	return preposition + netip.PrefixFrom(address, int(n.scope.length)).String()
}

// hasher has random seeds, so that nobody on the link can aim addresses at one slot.
type hasher struct{ a, b, c uint64 }

func newHasher() hasher { return hasher{rand.Uint64(), rand.Uint64(), rand.Uint64()} }

func (h *hasher) of(a Address) uint64 { return flow.Fold(flow.Fold(a.High^h.a, a.Low^h.b), h.c) >> 16 }
