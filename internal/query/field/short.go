// Package field gives a record's values by name, and writes them as JSON, CSV or table cells. A name is either an
// information element or a short field. Short fields, such as src and octets, mean the same for every exporter and
// both address families.
package field

import (
	"bytes"
	"cmp"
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
	// Help says what the field is, in a phrase, for the help and for completion.
	Help string
	// Synonyms are other tools' names for the field. They are suggested, not accepted.
	Synonyms []string
	// Ends is set for a field that stands for either end of a flow, such as host. It has the source's field and then
	// the destination's. A filter tests both, and a ranking counts the flow for both.
	Ends []Short
	// IsIdentifier says that the field's numbers name something, so that adding them up means nothing.
	IsIdentifier bool
	// Column says where the field stands in a table that has all fields, as Parquet does without --fields.
	Column Placement
	// value appends a Value, or nothing if the record lacks the field.
	value func(b []byte, v *view.Flow) []byte
}

// Placement is the place of a short field's column among all columns.
type Placement uint8

// The placements. Released columns keep their positions, so the one for a new field is the zero value.
const (
	Trailing Placement = iota // after every other column
	Leading                   // before the columns of the input's elements
	Omitted                   // other columns have its values
)

// AppendValue appends the field's Value for a flow, or nothing if the flow lacks it.
func (s *Short) AppendValue(b []byte, v *view.Flow) []byte { return s.value(b, v) }

// TakesPrefix reports whether the field's name may be followed by prefix lengths, as in src/24.
func (s *Short) TakesPrefix() bool { return s.Kind == Kind(ipfix.TypeIPv4Address) || s.Kind == Pair }

// means returns s with its Help and Synonyms.
func (s Short) means(help string, synonyms ...string) Short {
	s.Help, s.Synonyms = help, synonyms
	return s
}

// withoutColumn returns s with the placement Omitted.
func (s Short) withoutColumn() Short {
	s.Column = Omitted
	return s
}

// leading gives the placement Leading to the fields that have a column, and returns all of them.
func leading(fields []Short) []Short {
	for i := range fields {
		if fields[i].Column != Omitted {
			fields[i].Column = Leading
		}
	}
	return fields
}

// unsignedField makes a short field of the unsigned type t. get returns the value, and whether the flow has it.
// Counts have 64 bits, so a narrower field is taken for an identifier.
func unsignedField(name string, t ipfix.Type, parts view.Parts, get func(*view.Flow) (uint64, bool)) Short {
	size := int(t.Size())
	isIdentifier := t != ipfix.TypeUnsigned64
	value := func(b []byte, v *view.Flow) []byte {
		if n, ok := get(v); ok {
			return ipfix.AppendUnsigned(append(b, byte(t)), n, size)
		}
		return b
	}
	return Short{Name: name, Kind: Kind(t), Parts: parts, IsIdentifier: isIdentifier, value: value}
}

// listField makes a short field of kind Numbers. Every flow has it, though the list may be empty.
func listField(name string, count func(*view.Flow) int, get func(*view.Flow, int) uint32) Short {
	return Short{Name: name, Kind: Numbers, Parts: view.Labels | view.Rest, value: func(b []byte, v *view.Flow) []byte {
		b = append(b, byte(Numbers))
		for i := range count(v) {
			b = be.AppendUint32(b, get(v, i))
		}
		return b
	}}
}

// stringField makes a short field of text. get appends the text, and reports whether the flow has it.
func stringField(name string, parts view.Parts, get func([]byte, *view.Flow) ([]byte, bool)) Short {
	return Short{Name: name, Kind: Kind(ipfix.TypeString), Parts: parts, value: func(b []byte, v *view.Flow) []byte {
		if withText, ok := get(append(b, byte(ipfix.TypeString)), v); ok {
			return withText
		}
		return b
	}}
}

// newField makes a short field whose Value is what value appends.
func newField(name string, kind Kind, parts view.Parts, value func([]byte, *view.Flow) []byte) Short {
	return Short{Name: name, Kind: kind, Parts: parts, value: value}
}

func timeField(name string, get func(*view.Flow) time.Time) Short {
	return newField(name, Instant, view.Times, func(b []byte, v *view.Flow) []byte { return AppendInstant(b, get(v)) })
}

// addressField makes src or dst; which is view.HasSrc or view.HasDst.
func addressField(name string, which view.Presence) Short {
	return newField(name, Kind(ipfix.TypeIPv4Address), view.Addresses, func(b []byte, v *view.Flow) []byte {
		return AppendAddress(b, v, which)
	})
}

// pairField makes a field of the values that two address fields have, the lower first. A flow with only one of them
// has a pair of one.
func pairField(name string, src, dst Short) Short {
	return newField(name, Pair, src.Parts, func(b []byte, v *view.Flow) []byte {
		start := len(b)
		b = src.value(append(b, byte(Pair), 0), v)
		middle := len(b)
		b = dst.value(b, v)
		first, second := b[start+2:middle], b[middle:]
		if len(first) == len(second) && bytes.Compare(first, second) > 0 {
			for i := range first {
				first[i], second[i] = second[i], first[i]
			}
		}
		if len(first)+len(second) == 0 {
			return b[:start]
		}
		b[start+1] = byte(cmp.Or(len(first), len(second)))
		return b
	})
}

// eitherField makes a field that stands for either of two. Where one value is needed, it has that of their pair.
func eitherField(name string, src, dst Short) Short {
	s := pairField(name, src, dst)
	s.Ends = []Short{src, dst}
	return s
}

func natAddressField(name string, side flow.Side) Short {
	return newField(name, Kind(ipfix.TypeIPv4Address), view.Rest, func(b []byte, v *view.Flow) []byte {
		if v.NAT == nil || !v.NAT.Addrs[side].IsValid() {
			return b
		}
		t := ipfix.TypeIPv6Address
		if v.NAT.Addrs[side].Is4() {
			t = ipfix.TypeIPv4Address
		}
		b, _ = v.NAT.Addrs[side].AppendBinary(append(b, byte(t))) // it never fails
		return b
	})
}

func natPortField(name string, side flow.Side) Short {
	return unsignedField(name, ipfix.TypeUnsigned16, view.Rest, func(v *view.Flow) (uint64, bool) {
		if v.NAT == nil {
			return 0, false
		}
		return uint64(v.NAT.Ports[side]), v.NAT.Ports[side] != 0
	})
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
	return newField(name, Kind(ipfix.TypeMACAddress), view.Rest, func(b []byte, v *view.Flow) []byte {
		if !v.HasAll(has) {
			return b
		}
		return append(append(b, byte(ipfix.TypeMACAddress)), v.MACs[at:at+6]...)
	})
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
	if address.Kind == Pair {
		return prefixPairField(address, name, lengths)
	}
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
	return &Short{Name: name, Kind: Prefix, Parts: address.Parts, value: func(b []byte, v *view.Flow) []byte {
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

// prefixPairField is prefixField for pair or host.
func prefixPairField(whole Short, name, lengths string) (*Short, error) {
	src, dst := addressField(whole.Name, view.HasSrc), addressField(whole.Name, view.HasDst)
	srcPrefix, err := prefixField(src, name, lengths)
	if err != nil {
		return nil, err
	}
	dstPrefix, _ := prefixField(dst, name, lengths) // the lengths are good
	if whole.Ends != nil {
		return new(eitherField(name, *srcPrefix, *dstPrefix)), nil
	}
	return new(pairField(name, *srcPrefix, *dstPrefix)), nil
}

// Named returns the short field with that name, or nil if there is none. It fails for a prefix with malformed
// lengths.
func Named(name string) (*Short, error) {
	stem, lengths, isPrefix := strings.Cut(name, "/")
	i := slices.IndexFunc(Shorts, func(s Short) bool { return s.Name == stem })
	switch {
	case i >= 0 && !isPrefix:
		return &Shorts[i], nil
	case i >= 0 && Shorts[i].TakesPrefix():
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

// ForSynonym returns our name for what another tool calls name, with any prefix lengths, or "" if there is none.
func ForSynonym(name string) string {
	stem, lengths, isPrefix := strings.Cut(strings.ToLower(name), "/")
	i := slices.IndexFunc(Shorts, func(s Short) bool { return slices.Contains(s.Synonyms, stem) })
	switch {
	case i < 0:
		return ""
	case isPrefix && Shorts[i].TakesPrefix():
		return Shorts[i].Name + "/" + lengths
	}
	return Shorts[i].Name
}
