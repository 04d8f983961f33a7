package selector

// This file turns the values of records into the forms that a filter compares.

import (
	"bytes"
	"math"
	"net/netip"
	"slices"
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/query/field"
)

// class is a group of types whose values can be compared with each other.
type class uint8

const (
	octetsClass class = iota
	stringClass
	addressClass
	unsignedClass
	signedClass
	floatClass
	timeClass
	booleanClass
	macClass
	serviceClass
)

func classOf(kind field.Kind) class {
	switch t := ipfix.Type(kind); {
	case t.IsUnsigned() || kind == field.Numbers:
		return unsignedClass
	case t == ipfix.TypeIPv4Address || t == ipfix.TypeIPv6Address || kind == field.Prefix:
		return addressClass
	case t == ipfix.TypeString:
		return stringClass
	case t.IsSigned():
		return signedClass
	case t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64 || kind == field.Real:
		return floatClass
	case t.IsTime() || kind == field.Instant:
		return timeClass
	case t == ipfix.TypeBoolean:
		return booleanClass
	case t == ipfix.TypeMACAddress:
		return macClass
	case kind == field.Service:
		return serviceClass
	}
	return octetsClass
}

// The orderOf functions map values to numbers that compare as the values do.

func orderOfSigned(n int64) uint64 { return uint64(n) ^ 1<<63 }

func orderOfFloat(x float64) uint64 {
	if x == 0 {
		x = 0 // -0 equals 0
	}
	bits := math.Float64bits(x) // flip the sign bit of a positive number, and every bit of a negative one
	return bits ^ (uint64(int64(bits)>>63) | 1<<63)
}

// orderOfTime tells apart the times from 1678 to 2262. Others count as the nearer of those ends.
func orderOfTime(t time.Time) uint64 { return orderOfSigned(int64(t.Sub(time.Unix(0, 0)))) }

func orderOfService(protocol uint8, port uint16, hasPort bool) uint64 {
	if !hasPort {
		return uint64(protocol) << 17
	}
	return uint64(protocol)<<17 | 1<<16 | uint64(port)
}

// addShort adds the value of a short field, which may be empty.
func addShort(to *filter.Values, v field.Value) {
	if len(v) == 0 {
		return
	}
	switch kind := v.Kind(); kind {
	case field.Instant:
		to.Numbers = append(to.Numbers, orderOfTime(v.Time()))
	case field.Real:
		addEncoded(to, ipfix.TypeFloat64, v[1:])
	case field.Prefix:
		addEncoded(to, ipfix.TypeIPv6Address, v[1:len(v)-1])
	case field.Numbers:
		for member := range slices.Chunk(v[1:], 4) {
			to.Numbers = append(to.Numbers, ipfix.Unsigned(member))
		}
	case field.Service:
		to.Numbers = append(to.Numbers, orderOfService(v[1], uint16(ipfix.Unsigned(v[2:])), len(v) > 2))
	case field.Pair:
		to.Texts = append(to.Texts, v)
	default:
		addEncoded(to, ipfix.Type(kind), v[1:])
	}
}

// addEncoded adds b, a value of type t as IPFIX encodes it. A value that is not valid for its type is no value.
func addEncoded(to *filter.Values, t ipfix.Type, b []byte) {
	switch class := classOf(field.Kind(t)); {
	case class == unsignedClass: // NetFlow v9 has longer integers than IPFIX allows
		if len(b) > 0 && len(b) <= 8 {
			to.Numbers = append(to.Numbers, ipfix.Unsigned(b))
		}
	case class == addressClass:
		if addr, ok := netip.AddrFromSlice(b); ok {
			to.Addresses = append(to.Addresses, addr)
		}
	case class == stringClass:
		to.Texts = append(to.Texts, bytes.TrimRight(b, "\x00"))
	case t < ipfix.TypeCount && !t.Valid(b):
	case class == signedClass:
		to.Numbers = append(to.Numbers, orderOfSigned(ipfix.Signed(b)))
	case class == floatClass:
		x := math.Float64frombits(ipfix.Unsigned(b))
		if len(b) == 4 {
			x = float64(math.Float32frombits(uint32(ipfix.Unsigned(b))))
		}
		if !math.IsNaN(x) {
			to.Numbers = append(to.Numbers, orderOfFloat(x))
		}
	case class == timeClass:
		to.Numbers = append(to.Numbers, orderOfTime(t.Time(b)))
	case class == booleanClass || class == macClass:
		to.Numbers = append(to.Numbers, ipfix.Unsigned(b))
	case t == ipfix.TypeUnsigned256:
		to.Texts = append(to.Texts, append(make([]byte, int(t.Size())-len(b), t.Size()), b...))
	default:
		to.Texts = append(to.Texts, b)
	}
}
