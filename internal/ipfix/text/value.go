// Package text reads and writes the text form of IPFIX values (RFC 7373), and a JSON form of records that is built
// on it. It also reads definitions of elements as IESpecs (RFC 7013).
package text

import (
	"encoding/hex"
	"math"
	"math/big"
	"net/netip"
	"strconv"
	"time"

	"flowprobe/internal/ipfix"
)

// AppendValue appends the text form of v, which must be a Valid value of t. A
// string is appended as it is: escaping is up to the enclosing format.
func AppendValue(b []byte, t ipfix.Type, v []byte) []byte {
	switch {
	case t.IsUnsigned():
		return strconv.AppendUint(b, ipfix.Unsigned(v), 10)
	case t.IsSigned():
		return strconv.AppendInt(b, ipfix.Signed(v), 10)
	case t.IsTime():
		decimals := 3 * int(t-ipfix.TypeDateTimeSeconds) // the four time types follow each other, coarsest first
		return AppendTime(b, t.Time(v), decimals)
	}
	switch t {
	case ipfix.TypeIPv4Address:
		return netip.AddrFrom4([4]byte(v)).AppendTo(b)
	case ipfix.TypeIPv6Address:
		return netip.AddrFrom16([16]byte(v)).AppendTo(b)
	case ipfix.TypeMACAddress:
		const digits = "0123456789abcdef"
		for _, c := range v {
			b = append(b, digits[c>>4], digits[c&0xf], ':')
		}
		return b[:len(b)-1]
	case ipfix.TypeString:
		return append(b, trimPadding(v)...)
	case ipfix.TypeBoolean:
		return strconv.AppendBool(b, v[0] == 1)
	case ipfix.TypeFloat32, ipfix.TypeFloat64:
		return appendFloat(b, t, v)
	case ipfix.TypeUnsigned256:
		return new(big.Int).SetBytes(v).Append(append(b, "0x"...), 16)
	}
	return hex.AppendEncode(b, v)
}

// trimPadding removes the zeros that fill up a string of fixed length.
func trimPadding(v []byte) []byte {
	for len(v) > 0 && v[len(v)-1] == 0 {
		v = v[:len(v)-1]
	}
	return v
}

// appendFloat appends a float32 or float64. A float64 may be encoded in 4 octets.
func appendFloat(b []byte, t ipfix.Type, v []byte) []byte {
	f := math.Float64frombits(ipfix.Unsigned(v))
	if len(v) == 4 {
		f = float64(math.Float32frombits(uint32(ipfix.Unsigned(v))))
	}
	switch {
	case math.IsInf(f, 1):
		return append(b, "+inf"...)
	case math.IsInf(f, -1):
		return append(b, "-inf"...)
	}
	return strconv.AppendFloat(b, f, 'g', -1, 8*int(t.Size()))
}

// AppendTime appends t, which must be in UTC and before the year 10000, without a zone. decimals is 0, 3, 6 or 9. It
// is several times as fast as time.AppendFormat.
func AppendTime(b []byte, t time.Time, decimals int) []byte {
	year, month, day := t.Date()
	hour, minute, second := t.Clock()
	twoDigits := func(n int, then byte) { b = append(b, byte('0'+n/10), byte('0'+n%10), then) }
	b = append(b, byte('0'+year/1000), byte('0'+year/100%10))
	twoDigits(year%100, '-')
	twoDigits(int(month), '-')
	twoDigits(day, 'T')
	twoDigits(hour, ':')
	twoDigits(minute, ':')
	twoDigits(second, '.')
	if decimals == 0 {
		return b[:len(b)-1]
	}
	for n := t.Nanosecond(); decimals > 0; n, decimals = n%1e6*1e3, decimals-3 {
		group := n / 1e6
		twoDigits(group/10, byte('0'+group%10))
	}
	return b
}
