// Package field gives a record's values by name, and writes them as JSON, CSV or table cells. A name is either an
// information element or a short field. Short fields, such as src and octets, mean the same for every exporter and
// both address families.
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

// Short is a short field: a value that comes from a record's view and not from one particular element.
type Short struct {
	Name  string
	Kind  Kind       // of its values; TypeIPv4Address stands for an address of either family
	Parts view.Parts // what it needs of the view
	// value appends a Value, or nothing if the record lacks the field.
	value func(b []byte, v *view.Flow) []byte
}

// AppendValue appends the field's Value for a flow, or nothing if the flow lacks it.
func (s *Short) AppendValue(b []byte, v *view.Flow) []byte { return s.value(b, v) }

// unsignedField makes a short field of the unsigned type t. get returns the value, and whether the flow has it.
func unsignedField(name string, t ipfix.Type, parts view.Parts, get func(*view.Flow) (uint64, bool)) Short {
	size := int(t.Size())
	return Short{name, Kind(t), parts, func(b []byte, v *view.Flow) []byte {
		if n, ok := get(v); ok {
			return ipfix.AppendUnsigned(append(b, byte(t)), n, size)
		}
		return b
	}}
}

// listField makes a short field of kind Numbers. Every flow has it, though the list may be empty.
func listField(name string, count func(*view.Flow) int, get func(*view.Flow, int) uint32) Short {
	return Short{name, Numbers, view.Labels | view.Rest, func(b []byte, v *view.Flow) []byte {
		b = append(b, byte(Numbers))
		for i := range count(v) {
			b = be.AppendUint32(b, get(v, i))
		}
		return b
	}}
}

// stringField makes a short field of text. get appends the text, and reports whether the flow has it.
func stringField(name string, parts view.Parts, get func([]byte, *view.Flow) ([]byte, bool)) Short {
	return Short{name, Kind(ipfix.TypeString), parts, func(b []byte, v *view.Flow) []byte {
		if withText, ok := get(append(b, byte(ipfix.TypeString)), v); ok {
			return withText
		}
		return b
	}}
}

func timeField(name string, get func(*view.Flow) time.Time) Short {
	return Short{name, Instant, view.Times, func(b []byte, v *view.Flow) []byte { return AppendInstant(b, get(v)) }}
}

// addressField makes src or dst; which is view.HasSrc or view.HasDst.
func addressField(name string, which view.Presence) Short {
	return Short{name, Kind(ipfix.TypeIPv4Address), view.Addresses, func(b []byte, v *view.Flow) []byte {
		return AppendAddress(b, v, which)
	}}
}

// portOf returns a port and whether the flow has it. For ICMP it returns 0, since the view keeps the type and code
// in place of a port.
func portOf(v *view.Flow, has view.Presence, port uint16) (uint64, bool) {
	if v.IsICMP() {
		return 0, true
	}
	return uint64(port), v.HasAll(has)
}

// macField makes a short field of the address at an offset in view.Flow.MACs.
func macField(name string, has view.Presence, at int) Short {
	return Short{name, Kind(ipfix.TypeMACAddress), view.Rest, func(b []byte, v *view.Flow) []byte {
		if !v.HasAll(has) {
			return b
		}
		return append(append(b, byte(ipfix.TypeMACAddress)), v.MACs[at:at+6]...)
	}}
}

// Shorts lists the short fields, except for prefixes such as src/24, which Named makes on demand. Parquet's columns
// are in this order.
var Shorts = []Short{
	timeField("start", func(v *view.Flow) time.Time { return v.Start }),
	timeField("end", func(v *view.Flow) time.Time { return v.End }),
	{"duration", Real, view.Times, func(b []byte, v *view.Flow) []byte {
		return appendReal(b, float64(v.Duration)/1e9, v.HasAll(view.HasDuration))
	}},

	addressField("src", view.HasSrc),
	addressField("dst", view.HasDst),
	unsignedField("sport", ipfix.TypeUnsigned16, view.Transport, func(v *view.Flow) (uint64, bool) {
		return portOf(v, view.HasSrcPort, v.SrcPort)
	}),
	unsignedField("dport", ipfix.TypeUnsigned16, view.Transport, func(v *view.Flow) (uint64, bool) {
		return portOf(v, view.HasDstPort, v.DstPort)
	}),
	unsignedField("proto", ipfix.TypeUnsigned8, view.Transport, func(v *view.Flow) (uint64, bool) {
		return uint64(v.Protocol), v.HasAll(view.HasProtocol)
	}),

	unsignedField("packets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) {
		return v.Packets, v.HasAll(view.HasPackets)
	}),
	unsignedField("octets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) {
		return v.Octets, v.HasAll(view.HasOctets)
	}),
	unsignedField("rpackets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) {
		return v.ReversePackets, v.HasAll(view.HasReversePackets)
	}),
	unsignedField("roctets", ipfix.TypeUnsigned64, view.Counts, func(v *view.Flow) (uint64, bool) {
		return v.ReverseOctets, v.HasAll(view.HasReverseOctets)
	}),

	stringField("flags", view.Transport, func(b []byte, v *view.Flow) ([]byte, bool) {
		return flow.AppendTCPFlags(b, v.TCPFlags), v.HasAll(view.HasFlags)
	}),
	unsignedField("icmp", ipfix.TypeUnsigned8, view.Transport, func(v *view.Flow) (uint64, bool) {
		return uint64(v.DstPort >> 8), v.HasAll(view.HasICMPType)
	}),

	unsignedField("vlan", ipfix.TypeUnsigned16, view.Rest, func(v *view.Flow) (uint64, bool) {
		return uint64(v.VLANs[0]), v.VLANCount > 0
	}),
	listField("vlans",
		func(v *view.Flow) int { return int(v.VLANCount) },
		func(v *view.Flow, i int) uint32 { return uint32(v.VLANs[i]) }),
	unsignedField("label", ipfix.TypeUnsigned32, view.Labels, func(v *view.Flow) (uint64, bool) {
		return uint64(v.TopLabel(0)), v.LabelCount > 0
	}),
	listField("labels",
		func(v *view.Flow) int { return int(v.LabelCount) },
		func(v *view.Flow, i int) uint32 { return v.Label(i) }),
	unsignedField("vni", ipfix.TypeUnsigned32, view.Rest, func(v *view.Flow) (uint64, bool) {
		return uint64(v.TunnelID), v.Tunnel != flow.NoTunnelID
	}),

	unsignedField("ingress", ipfix.TypeUnsigned32, view.Rest, func(v *view.Flow) (uint64, bool) {
		return uint64(v.Ingress), v.HasAll(view.HasIngress)
	}),
	unsignedField("egress", ipfix.TypeUnsigned32, view.Rest, func(v *view.Flow) (uint64, bool) {
		if len(v.Egress) == 0 {
			return 0, false
		}
		return uint64(v.Egress[0]), true
	}),
	listField("egresses",
		func(v *view.Flow) int { return len(v.Egress) },
		func(v *view.Flow, i int) uint32 { return v.Egress[i] }),
	macField("smac", view.HasSrcMAC, 6),
	macField("dmac", view.HasDstMAC, 0),

	{"sampling", Real, view.Counts, func(b []byte, v *view.Flow) []byte {
		return appendReal(b, v.Sampling, v.Sampling > 0)
	}},
	stringField("exporter", view.Rest, func(b []byte, v *view.Flow) ([]byte, bool) {
		return append(b, v.Exporter...), v.Exporter != ""
	}),
	// The name is put in lower case, so that its spellings fall into one group.
	stringField("name", view.Rest, func(b []byte, v *view.Flow) ([]byte, bool) {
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

// AppendAddress appends the Value of src, if which is view.HasSrc, or of dst, if it is view.HasDst.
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

// prefixField makes a field such as src/24 or src/24/48 from an address field. lengths is the part of name after the
// first slash: the prefix length for IPv4 and, optionally, the one for IPv6, which is otherwise 64.
func prefixField(address Short, name, lengths string) (*Short, error) {
	v4, v6, both := strings.Cut(lengths, "/")
	if !both {
		v6 = "64"
	}
	bits4, err4 := strconv.ParseUint(v4, 10, 8)
	bits6, err6 := strconv.ParseUint(v6, 10, 8)
	if err4 != nil || err6 != nil || bits4 > 32 || bits6 > 128 {
		return nil, fmt.Errorf("%s is not a prefix such as %[2]s/24 or %[2]s/24/48: "+
			"the first length is for IPv4, up to 32, and the second for IPv6", name, address.Name)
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

// Named returns the short field with that name, or nil if there is none. It fails for a prefix with malformed
// lengths.
func Named(name string) (*Short, error) {
	stem, lengths, isPrefix := strings.Cut(name, "/")
	i := slices.IndexFunc(Shorts, func(s Short) bool { return s.Name == stem })
	switch {
	case i >= 0 && !isPrefix:
		return &Shorts[i], nil
	case stem == "src" || stem == "dst":
		return prefixField(Shorts[i], name, lengths)
	}
	return nil, nil
}

// Names returns the names of Shorts, in a slice that the caller may change.
func Names() (names []string) {
	for _, s := range Shorts {
		names = append(names, s.Name)
	}
	return names
}
