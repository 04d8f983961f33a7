package text

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/ipfix"
)

// ParseValue parses the text form of a value that is not a list, and returns its IPFIX encoding at the type's full
// size. An integer may be given by its code point's name. A number out of range is clipped, as RFC 7373 demands.
func ParseValue(e ipfix.Element, text string) ([]byte, error) {
	if e.Type == ipfix.TypeString {
		return []byte(text), nil
	}
	v, ok := parseValue(e, strings.TrimSpace(text))
	if !ok {
		return nil, fmt.Errorf("%.60q is not a valid %v value", text, e.Type)
	}
	return v, nil
}

func parseValue(e ipfix.Element, text string) ([]byte, bool) {
	switch t := e.Type; {
	case t.IsUnsigned() || t.IsSigned() || t == ipfix.TypeUnsigned256:
		if code := CodeOf(e.ID, text); code >= 0 {
			text = strconv.Itoa(code)
		}
		v, ok := parseInteger(t, text)
		// Clip to the element's registered range too (RFC 7373, 4.2).
		if low, high, has := e.ID.Range(); ok && has {
			v = ipfix.AppendUnsigned(nil, min(max(ipfix.Unsigned(v), low), high), len(v))
		}
		return v, ok
	case t.IsTime():
		at, err := ParseTime(text)
		if err != nil {
			return nil, false
		}
		return t.EncodeTime(at)
	case t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64:
		return parseFloat(t, text)
	case t == ipfix.TypeBoolean:
		i := slices.Index([]string{"true", "false"}, strings.ToLower(text))
		return []byte{byte(i + 1)}, i >= 0 // IPFIX encodes true as 1 and false as 2
	case t == ipfix.TypeMACAddress:
		mac, err := net.ParseMAC(text)
		return mac, err == nil && len(mac) == 6
	case t == ipfix.TypeIPv4Address || t == ipfix.TypeIPv6Address:
		addr, err := netip.ParseAddr(text)
		return addr.AsSlice(), err == nil && addr.Zone() == "" && addr.Is4() == (t == ipfix.TypeIPv4Address)
	}
	// An octet array is pairs of hex digits, with any white space between the pairs.
	var v []byte
	for group := range strings.FieldsSeq(text) {
		var err error
		if v, err = hex.AppendDecode(v, []byte(group)); err != nil {
			return nil, false
		}
	}
	return v, true
}

// maxDigits bounds the work of parsing an integer. An unsigned256 in binary has 256 digits.
const maxDigits = 400

// integerPattern captures the digits of a decimal, hexadecimal or binary integer, in that order.
var integerPattern = regexp.MustCompile(`^(?:([+-]?\d+)(?:\.0+)?|0[xX]([[:xdigit:]]+)|0[bB]([01]+))$`)

// parseInteger returns an integer at the size of t, clipped to the range of t (RFC 7373, 4.2 and 4.3).
func parseInteger(t ipfix.Type, text string) ([]byte, bool) {
	size := int(t.Size())
	// The usual case is a decimal number that fits whether or not the type is signed.
	if n, err := strconv.ParseUint(text, 10, 8*min(size, 8)-1); err == nil && size <= 8 {
		return ipfix.AppendUnsigned(nil, n, size), true
	}
	m := integerPattern.FindStringSubmatch(text)
	if m == nil || len(m[1]+m[2]+m[3]) > maxDigits {
		return nil, false
	}
	n := new(big.Int)
	for i, base := range []int{10, 16, 2} {
		if m[i+1] != "" {
			n.SetString(m[i+1], base)
		}
	}
	modulus := new(big.Int).Lsh(big.NewInt(1), uint(8*size))
	low, end := new(big.Int), modulus // the range, without end
	if t.IsSigned() {
		end = new(big.Int).Rsh(modulus, 1)
		low.Neg(end)
	}
	if n.Cmp(low) < 0 {
		n = low
	} else if n.Cmp(end) >= 0 {
		n.Sub(end, big.NewInt(1))
	}
	return n.Mod(n, modulus).FillBytes(make([]byte, size)), true // Mod gives a negative number's two's complement
}

var floatPattern = regexp.MustCompile(`^(?i:[+-]?\d+(\.\d+)?(e[+-]?\d{1,3})?|NaN|[+-]inf)$`)

// parseFloat returns a float at the size of t. It clamps a finite value to the range of t (RFC 7373, 4.4).
func parseFloat(t ipfix.Type, text string) ([]byte, bool) {
	f, err := strconv.ParseFloat(text, 8*int(t.Size()))
	if t == ipfix.TypeFloat32 {
		if errors.Is(err, strconv.ErrRange) {
			f = math.Copysign(math.MaxFloat32, f)
		}
		return ipfix.AppendUnsigned(nil, uint64(math.Float32bits(float32(f))), 4), floatPattern.MatchString(text)
	}
	if errors.Is(err, strconv.ErrRange) {
		f = math.Copysign(math.MaxFloat64, f)
	}
	return ipfix.AppendUnsigned(nil, math.Float64bits(f), 8), floatPattern.MatchString(text)
}

var timePattern = regexp.MustCompile(`^(?i)(\d{4}-\d\d-\d\d)` + // the date
	`(?:[T ](\d\d:\d\d)(?::(\d\d)([.,]\d+)?)?)?` + // the hour and minute, the second, and its fraction
	` ?(?:Z|UTC|([+-]\d\d)(?::?(\d\d))?)?$`) // the hours and the minutes of the zone's offset

// ParseTime parses a time of RFC 7373, which is in UTC. It also accepts a zone, a space for the T, a time without
// seconds, and a date alone. A leap second becomes the first second of the next minute.
func ParseTime(text string) (time.Time, error) {
	if m := timePattern.FindStringSubmatch(text); m != nil {
		second, leap := cmp.Or(m[3], "00"), time.Duration(0)
		if second == "60" {
			second, leap = "59", time.Second
		}
		clock := cmp.Or(m[2], "00:00") + ":" + second + m[4]
		offset := cmp.Or(m[5], "+00") + ":" + cmp.Or(m[6], "00")
		t, err := time.Parse(time.RFC3339, m[1]+"T"+clock+offset)
		if err == nil {
			return t.Add(leap).UTC(), nil
		}
	}
	return time.Time{}, fmt.Errorf("%.60q is not a time such as 2026-01-31T12:00:00", text)
}
