// Package field gives a record's values by name: the short fields, which mean the
// same for every exporter and both address families, and every element.
package field

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

var be = binary.BigEndian

// Short is a short field.
type Short struct {
	Name  string
	Kind  Kind // of its values; an IPv4 address stands for either family
	Parts view.Parts
	// value appends a Value, or nothing if the record doesn't say.
	value func(b []byte, v *view.Flow) []byte
}

// AppendValue appends the field's Value.
func (s *Short) AppendValue(b []byte, v *view.Flow) []byte { return s.value(b, v) }

// number makes a short field of so many octets.
func number(name string, t ipfix.Type, parts view.Parts, get func(*view.Flow) (uint64, bool)) Short {
	size := int(t.Size())
	return Short{name, Kind(t), parts, func(b []byte, v *view.Flow) []byte {
		if n, ok := get(v); ok {
			return ipfix.AppendUnsigned(append(b, byte(t)), n, size)
		}
		return b
	}}
}

func numbers(name string, count func(*view.Flow) int, get func(*view.Flow, int) uint32) Short {
	return Short{name, Numbers, view.Labels | view.Rest, func(b []byte, v *view.Flow) []byte {
		b = append(b, byte(Numbers))
		for i := range count(v) {
			b = be.AppendUint32(b, get(v, i))
		}
		return b
	}}
}

func words(name string, parts view.Parts, get func([]byte, *view.Flow) ([]byte, bool)) Short {
	return Short{name, Kind(ipfix.TypeString), parts, func(b []byte, v *view.Flow) []byte {
		if longer, ok := get(append(b, byte(ipfix.TypeString)), v); ok {
			return longer
		}
		return b
	}}
}

func instant(name string, get func(*view.Flow) time.Time) Short {
	return Short{name, Instant, view.Times, func(b []byte, v *view.Flow) []byte { return AppendInstant(b, get(v)) }}
}

// port is 0 for ICMP, whose type lies in the place of one.
func port(v *view.Flow, has view.Presence, port uint16) (uint64, bool) {
	if v.IsICMP() {
		return 0, true
	}
	return uint64(port), v.HasAll(has)
}

func mac(name string, has view.Presence, at int) Short {
	return Short{name, Kind(ipfix.TypeMACAddress), view.Rest, func(b []byte, v *view.Flow) []byte {
		if !v.HasAll(has) {
			return b
		}
		return append(append(b, byte(ipfix.TypeMACAddress)), v.MACs[at:at+6]...)
	}}
}

// Shorts are all short fields but the prefixes.
var Shorts = []Short{
	instant("start", func(v *view.Flow) time.Time { return v.Start }),
	instant("end", func(v *view.Flow) time.Time { return v.End }),
	{"duration", Real, view.Times, func(b []byte, v *view.Flow) []byte {
		return appendReal(b, float64(v.Duration)/1e9, v.HasAll(view.HasDuration))
	}},
	{"src", Kind(ipfix.TypeIPv4Address), view.Addresses, func(b []byte, v *view.Flow) []byte { return AppendAddress(b, v, view.HasSrc) }},
	{"dst", Kind(ipfix.TypeIPv4Address), view.Addresses, func(b []byte, v *view.Flow) []byte { return AppendAddress(b, v, view.HasDst) }},
	number("sport", ipfix.TypeUnsigned16, view.Transport, func(v *view.Flow) (uint64, bool) { return port(v, view.HasSrcPort, v.SrcPort) }),
	number("dport", ipfix.TypeUnsigned16, view.Transport, func(v *view.Flow) (uint64, bool) { return port(v, view.HasDstPort, v.DstPort) }),
	number("proto", ipfix.TypeUnsigned8, view.Transport, func(v *view.Flow) (uint64, bool) { return uint64(v.Protocol), v.HasAll(view.HasProtocol) }),
	number("packets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) { return v.Packets, v.HasAll(view.HasPackets) }),
	number("octets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) { return v.Octets, v.HasAll(view.HasOctets) }),
	number("rpackets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) { return v.ReversePackets, v.HasAll(view.HasReversePackets) }),
	number("roctets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) { return v.ReverseOctets, v.HasAll(view.HasReverseOctets) }),
	words("flags", view.Transport, func(b []byte, v *view.Flow) ([]byte, bool) {
		return flow.AppendTCPFlags(b, v.TCPFlags), v.HasAll(view.HasFlags)
	}),
	number("icmp", ipfix.TypeUnsigned8, view.Transport, func(v *view.Flow) (uint64, bool) { return uint64(v.DstPort >> 8), v.HasAll(view.HasICMPType) }),
	number("vlan", ipfix.TypeUnsigned16, view.Rest, func(v *view.Flow) (uint64, bool) { return uint64(v.VLANs[0]), v.VLANCount > 0 }),
	numbers("vlans", func(v *view.Flow) int { return int(v.VLANCount) }, func(v *view.Flow, i int) uint32 { return uint32(v.VLANs[i]) }),
	number("label", ipfix.TypeUnsigned32, view.Labels, func(v *view.Flow) (uint64, bool) { return uint64(v.TopLabel(0)), v.LabelCount > 0 }),
	numbers("labels", func(v *view.Flow) int { return int(v.LabelCount) }, func(v *view.Flow, i int) uint32 { return v.Label(i) }),
	number("vni", ipfix.TypeUnsigned32, view.Rest, func(v *view.Flow) (uint64, bool) { return uint64(v.TunnelID), v.Tunnel != flow.NoTunnelID }),
	number("ingress", ipfix.TypeUnsigned32, view.Rest, func(v *view.Flow) (uint64, bool) { return uint64(v.Ingress), v.HasAll(view.HasIngress) }),
	number("egress", ipfix.TypeUnsigned32, view.Rest, func(v *view.Flow) (uint64, bool) {
		if len(v.Egress) == 0 {
			return 0, false
		}
		return uint64(v.Egress[0]), true
	}),
	numbers("egresses", func(v *view.Flow) int { return len(v.Egress) }, func(v *view.Flow, i int) uint32 { return v.Egress[i] }),
	mac("smac", view.HasSrcMAC, 6),
	mac("dmac", view.HasDstMAC, 0),
	{"sampling", Real, view.Counts, func(b []byte, v *view.Flow) []byte { return appendReal(b, v.Sampling, v.Sampling > 0) }},
	words("exporter", view.Rest, func(b []byte, v *view.Flow) ([]byte, bool) { return append(b, v.Exporter...), v.Exporter != "" }),
	words("name", view.Rest, func(b []byte, v *view.Flow) ([]byte, bool) {
		for _, c := range flow.HostName(v.Name) {
			if c >= 'A' && c <= 'Z' {
				c += 'a' - 'A'
			}
			b = append(b, c)
		}
		return b, v.Name != nil
	}),
}

func appendReal(b []byte, x float64, has bool) []byte {
	if !has {
		return b
	}
	return be.AppendUint64(append(b, byte(Real)), math.Float64bits(x))
}

// AppendAddress appends the Value of src or dst.
func AppendAddress(b []byte, v *view.Flow, which view.Presence) []byte {
	addr := &v.Src
	if which == view.HasDst {
		addr = &v.Dst
	}
	switch {
	case !v.HasAll(which):
		return b
	case v.Version == 4:
		return append(b, byte(ipfix.TypeIPv4Address), addr[0], addr[1], addr[2], addr[3])
	}
	return append(append(b, byte(ipfix.TypeIPv6Address)), addr[:]...)
}

// prefixed makes src/24 or src/24/64 of src.
func prefixed(address Short, name, lengths string) (*Short, error) {
	v4, v6, both := strings.Cut(lengths, "/")
	if !both {
		v6 = "64"
	}
	bits4, err4 := strconv.ParseUint(v4, 10, 8)
	bits6, err6 := strconv.ParseUint(v6, 10, 8)
	if err4 != nil || err6 != nil || bits4 > 32 || bits6 > 128 {
		return nil, fmt.Errorf("%s is no prefix such as %[2]s/24 or %[2]s/24/48: the first length is IPv4's, up to 32, and the second IPv6's", name, address.Name)
	}
	return &Short{name, Prefix, view.Addresses, func(b []byte, v *view.Flow) []byte {
		start := len(b)
		if b = address.value(b, v); len(b) == start {
			return b
		}
		bits, octets := int(bits6), b[start+1:]
		if len(octets) == 4 {
			bits = int(bits4)
		}
		for i := bits / 8; i < len(octets); i++ {
			octets[i] &^= 0xff >> max(bits-8*i, 0)
		}
		b[start] = byte(Prefix)
		return append(b, byte(bits))
	}}, nil
}

// Named returns nil if no short field has that name.
func Named(name string) (*Short, error) {
	stem, lengths, isPrefix := strings.Cut(name, "/")
	i := slices.IndexFunc(Shorts, func(s Short) bool { return s.Name == stem })
	switch {
	case i >= 0 && !isPrefix:
		return &Shorts[i], nil
	case stem == "src" || stem == "dst":
		return prefixed(Shorts[i], name, lengths)
	}
	return nil, nil
}

// Names returns those of the short fields.
func Names() (names []string) {
	for _, s := range Shorts {
		names = append(names, s.Name)
	}
	return names
}
