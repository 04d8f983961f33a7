package field

import (
	"math"
	"net/netip"
	"strconv"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
)

// Value is a field's value in a canonical binary form: a Kind in one byte, and then the value at its type's full
// size. Equal values thus have equal bytes, and can be part of a hash key. A Value is empty if the record lacks the
// field.
type Value []byte

// Kind is the type of a Value: an ipfix.Type other than a list, or one of the constants below.
type Kind uint8

// The kinds beyond IPFIX's types.
const (
	Instant Kind = Kind(ipfix.TypeCount) + iota // 8 bytes of seconds since 1970, sign bit flipped; 4 of nanoseconds
	Real                                        // a float64 that is printed without an exponent
	Prefix                                      // an address of either family, and one byte of prefix length
	Numbers                                     // any number of uint32s
	JSON                                        // the JSON text of an IPFIX list
	Pair                                        // a Value's length in one byte, that Value, and perhaps a second
	Service                                     // an IP protocol, and a port in two bytes if the protocol has ports
)

// AppendInstant appends a time as a Value, whose bytes sort as the times do. It appends nothing for the zero time,
// or for a time from the year 10000 on, which has no text form.
func AppendInstant(b []byte, t time.Time) []byte {
	const yearTenThousand = 253402300800
	if t.IsZero() || t.Unix() >= yearTenThousand {
		return b
	}
	b = be.AppendUint64(append(b, byte(Instant)), uint64(t.Unix())^1<<63)
	return be.AppendUint32(b, uint32(t.Nanosecond()))
}

// Kind returns the kind of v, which must not be empty.
func (v Value) Kind() Kind { return Kind(v[0]) }

// Time returns the time in v, which must be an Instant or of one of IPFIX's time types.
func (v Value) Time() time.Time {
	if v.Kind() != Instant {
		return ipfix.Type(v[0]).Time(v[1:])
	}
	return time.Unix(int64(be.Uint64(v[1:])^1<<63), int64(be.Uint32(v[9:]))).UTC()
}

// Float returns the number in v, which must be a Real or of one of IPFIX's float types.
func (v Value) Float() float64 {
	if len(v) == 5 {
		return float64(math.Float32frombits(be.Uint32(v[1:])))
	}
	return math.Float64frombits(be.Uint64(v[1:]))
}

// AppendScalar appends the Value for v, the encoded value of a field whose type t is no list. It widens an integer
// of reduced size, and strips a string's padding.
func AppendScalar(b []byte, t ipfix.Type, v []byte) []byte {
	switch b = append(b, byte(t)); {
	case t.IsUnsigned():
		return ipfix.AppendUnsigned(b, ipfix.Unsigned(v), max(int(t.Size()), len(v)))
	case t.IsSigned():
		return ipfix.AppendUnsigned(b, uint64(ipfix.Signed(v)), int(t.Size()))
	case t == ipfix.TypeString:
		return text.AppendValue(b, t, v)
	case t == ipfix.TypeUnsigned256:
		b = append(b, make([]byte, int(t.Size())-len(v))...)
	}
	return append(b, v...)
}

// AppendOrder appends bytes that compare as the values do. v must not be empty.
func (v Value) AppendOrder(b []byte) []byte {
	switch t := ipfix.Type(v[0]); {
	case t.IsUnsigned():
		return be.AppendUint64(append(b, 0), ipfix.Unsigned(v[1:]))
	case t.IsSigned():
		return be.AppendUint64(append(b, 0), uint64(ipfix.Signed(v[1:]))^1<<63)
	case t.IsTime():
		return AppendInstant(b, v.Time())
	case v.Kind() == Real || t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64:
		// Flip the sign bit of a positive number, and every bit of a negative one.
		bits := math.Float64bits(v.Float())
		return be.AppendUint64(append(b, 0), bits^(uint64(int64(bits)>>63)|1<<63))
	case v.Kind() == Prefix:
		b = append(b, byte(len(v))) // IPv4 comes before IPv6
	}
	return append(b, v...)
}

// Style says how values are written as text. One goroutine owns it, as it does a text.JSON.
type Style struct {
	text.JSON
	AsJSON bool // write JSON values instead of the cells of a table or CSV
}

// Append appends the text of a value. If s.Names is set, the code points of the element id are written by name. An
// empty value is null in JSON, and nothing otherwise.
func (s *Style) Append(b []byte, v Value, id ipfix.ElementID) []byte {
	switch {
	case len(v) == 0 && s.AsJSON:
		return append(b, "null"...)
	case len(v) == 0:
		return b
	case v.Kind() == JSON:
		return append(b, v[1:]...)
	case v.Kind() == Real:
		return strconv.AppendFloat(b, v.Float(), 'f', -1, 64)
	case v.Kind() == Numbers:
		return s.appendNumbers(b, v[1:])
	case v.Kind() == Pair:
		return s.appendPair(b, v)
	case v.Kind() == Service && s.AsJSON:
		return append(appendServiceText(append(b, '"'), v), '"')
	case v.Kind() == Service:
		return appendServiceText(b, v)
	case v.Kind() < Instant && s.AsJSON:
		return s.AppendScalar(b, &ipfix.Element{ID: id, Type: ipfix.Type(v[0])}, v[1:])
	case v.Kind() < Instant:
		return s.AppendCell(b, &ipfix.Element{ID: id, Type: ipfix.Type(v[0])}, v[1:])
	case s.AsJSON:
		return append(s.appendPrefixOrInstant(append(b, '"'), v), '"')
	}
	return s.appendPrefixOrInstant(b, v)
}

// Members returns the two values of a Pair. The second is empty if the flow has only one address.
func (v Value) Members() (first, second Value) { return v[2 : 2+v[1]], v[2+v[1]:] }

// appendPair appends the members of a Pair, as a JSON array or separated by a space.
func (s *Style) appendPair(b []byte, v Value) []byte {
	first, second := v.Members()
	if s.AsJSON {
		b = s.Append(append(b, '['), first, 0)
		return append(s.Append(append(b, ','), second, 0), ']')
	}
	if b = s.Append(b, first, 0); len(second) > 0 {
		b = s.Append(append(b, ' '), second, 0)
	}
	return b
}

// appendNumbers appends the content of a Numbers value, as a JSON array or separated by spaces.
func (s *Style) appendNumbers(b, numbers []byte) []byte {
	separator := byte(' ')
	if s.AsJSON {
		b, separator = append(b, '['), ','
	}
	for at := 0; at < len(numbers); at += 4 {
		if at > 0 {
			b = append(b, separator)
		}
		b = strconv.AppendUint(b, uint64(be.Uint32(numbers[at:])), 10)
	}
	if s.AsJSON {
		return append(b, ']')
	}
	return b
}

// appendPrefixOrInstant appends the text of a Prefix or an Instant, without quotes. A time has 3, 6 or 9 decimals,
// the fewest that show it exactly.
func (s *Style) appendPrefixOrInstant(b []byte, v Value) []byte {
	if v.Kind() == Prefix {
		addr, _ := netip.AddrFromSlice(v[1 : len(v)-1]) // a Prefix always holds a valid address
		return netip.PrefixFrom(addr, int(v[len(v)-1])).AppendTo(b)
	}
	t, decimals := v.Time(), 9
	for unit := 1000; decimals > 3 && t.Nanosecond()%unit == 0; unit *= 1000 {
		decimals -= 3
	}
	if s.Zone != nil {
		return t.In(s.Zone).AppendFormat(b, "2006-01-02T15:04:05.000000000"[:20+decimals]+"Z07:00")
	}
	return append(text.AppendTime(b, t, decimals), 'Z')
}
