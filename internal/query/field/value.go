package field

import (
	"math"
	"net/netip"
	"strconv"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
)

// Value is a Kind and then the octets of a value at its full size, so that equal
// values have equal bytes. It is empty if the record doesn't say.
type Value []byte

// Kind is an ipfix.Type that is no list, or one of these.
type Kind uint8

// The further kinds.
const (
	Instant Kind = Kind(ipfix.Types) + iota
	Real
	Prefix  // an address and its length
	Numbers // of four octets each
	JSON    // a list of an element
)

// AppendInstant appends a time's Value, unless that is zero or has no text form.
func AppendInstant(b []byte, t time.Time) []byte {
	const yearTenThousand = 253402300800
	if t.IsZero() || t.Unix() >= yearTenThousand {
		return b
	}
	return be.AppendUint32(be.AppendUint64(append(b, byte(Instant)), uint64(t.Unix())^1<<63), uint32(t.Nanosecond()))
}

// Kind is for a Value that is not empty.
func (v Value) Kind() Kind { return Kind(v[0]) }

// Time is for an Instant, or one of IPFIX's times.
func (v Value) Time() time.Time {
	if v.Kind() != Instant {
		return ipfix.Type(v[0]).Time(v[1:])
	}
	return time.Unix(int64(be.Uint64(v[1:])^1<<63), int64(be.Uint32(v[9:]))).UTC()
}

// Float is for a Real, or one of IPFIX's floats.
func (v Value) Float() float64 {
	if len(v) == 5 {
		return float64(math.Float32frombits(be.Uint32(v[1:])))
	}
	return math.Float64frombits(be.Uint64(v[1:]))
}

// AppendScalar appends the Value of a field that is no list.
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

// AppendOrder appends bytes that sort as the values do.
func (v Value) AppendOrder(b []byte) []byte {
	switch t := ipfix.Type(v[0]); {
	case t.IsUnsigned():
		return be.AppendUint64(append(b, 0), ipfix.Unsigned(v[1:]))
	case t.IsSigned():
		return be.AppendUint64(append(b, 0), uint64(ipfix.Signed(v[1:]))^1<<63)
	case t.IsTime():
		return AppendInstant(b, v.Time())
	case v.Kind() == Real || t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64:
		bits := math.Float64bits(v.Float())
		return be.AppendUint64(append(b, 0), bits^(uint64(int64(bits)>>63)|1<<63))
	case v.Kind() == Prefix:
		b = append(b, byte(len(v)))
	}
	return append(b, v...)
}

// Style says how values are written.
type Style struct {
	text.JSON
	AsJSON bool
}

// Append appends the text of a value. Names for code points go by the element.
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
	case v.Kind() < Instant && s.AsJSON:
		return s.AppendScalar(b, &ipfix.Element{ID: id, Type: ipfix.Type(v[0])}, v[1:])
	case v.Kind() < Instant:
		return s.AppendCell(b, &ipfix.Element{ID: id, Type: ipfix.Type(v[0])}, v[1:])
	case s.AsJSON:
		return append(s.appendWord(append(b, '"'), v), '"')
	}
	return s.appendWord(b, v)
}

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

// appendWord is for a Prefix or an Instant. A time has as many decimals as it needs, and at least three.
func (s *Style) appendWord(b []byte, v Value) []byte {
	if v.Kind() == Prefix {
		addr, _ := netip.AddrFromSlice(v[1 : len(v)-1]) // it was made of one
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
