package ipfix

import (
	"encoding/binary"
	"time"
)

// Type is an abstract data type, numbered as in IANA's registry.
type Type uint8

// The abstract data types of RFC 7012, 6313 and 9740.
const (
	TypeOctetArray Type = iota
	TypeUnsigned8
	TypeUnsigned16
	TypeUnsigned32
	TypeUnsigned64
	TypeSigned8
	TypeSigned16
	TypeSigned32
	TypeSigned64
	TypeFloat32
	TypeFloat64
	TypeBoolean
	TypeMACAddress
	TypeString
	TypeDateTimeSeconds
	TypeDateTimeMilliseconds
	TypeDateTimeMicroseconds
	TypeDateTimeNanoseconds
	TypeIPv4Address
	TypeIPv6Address
	TypeBasicList
	TypeSubTemplateList
	TypeSubTemplateMultiList
	TypeUnsigned256
	TypeCount // the number of types
)

// VariableLength is the length of a field whose values carry their own.
const VariableLength = 0xffff

var types = [TypeCount]struct {
	name string
	size uint16
}{
	{"octetArray", VariableLength},
	{"unsigned8", 1}, {"unsigned16", 2}, {"unsigned32", 4}, {"unsigned64", 8},
	{"signed8", 1}, {"signed16", 2}, {"signed32", 4}, {"signed64", 8},
	{"float32", 4}, {"float64", 8}, {"boolean", 1}, {"macAddress", 6}, {"string", VariableLength},
	{"dateTimeSeconds", 4}, {"dateTimeMilliseconds", 8}, {"dateTimeMicroseconds", 8}, {"dateTimeNanoseconds", 8},
	{"ipv4Address", 4}, {"ipv6Address", 16},
	{"basicList", VariableLength}, {"subTemplateList", VariableLength}, {"subTemplateMultiList", VariableLength},
	{"unsigned256", 32},
}

func (t Type) String() string { return types[t].name }

// Size returns the full length of a value, or VariableLength.
func (t Type) Size() uint16 { return types[t].size }

// IsUnsigned reports whether t is an unsigned integer of up to 64 bits.
func (t Type) IsUnsigned() bool { return t >= TypeUnsigned8 && t <= TypeUnsigned64 }

// IsSigned reports whether t is a signed integer.
func (t Type) IsSigned() bool { return t >= TypeSigned8 && t <= TypeSigned64 }

// IsTime reports whether t is one of the four time types.
func (t Type) IsTime() bool { return t >= TypeDateTimeSeconds && t <= TypeDateTimeNanoseconds }

// IsList reports whether t is one of the three list types.
func (t Type) IsList() bool { return t >= TypeBasicList && t <= TypeSubTemplateMultiList }

// Fits reports whether a value can have n octets, at full or at reduced size
// (RFC 7011, 6.2).
func (t Type) Fits(n int) bool {
	size := int(t.Size())
	if t.IsUnsigned() || t.IsSigned() || t == TypeUnsigned256 {
		return n >= 1 && n <= size
	}
	return n == size || size == VariableLength || t == TypeFloat64 && n == 4
}

// lastMillisecond is the end of the year 9999, the last year that has a text form, in milliseconds since 1970.
const lastMillisecond = 253402300799999

// Valid reports whether v is a value of t. It does not look into lists or strings.
func (t Type) Valid(v []byte) bool {
	switch t {
	case TypeBoolean:
		return len(v) == 1 && (v[0] == 1 || v[0] == 2)
	case TypeDateTimeMilliseconds:
		return len(v) == 8 && Unsigned(v) <= lastMillisecond
	}
	return t.Fits(len(v))
}

// Unsigned decodes an unsigned integer of up to eight octets.
func Unsigned(b []byte) (v uint64) {
	switch len(b) {
	case 8:
		return be.Uint64(b)
	case 4:
		return uint64(be.Uint32(b))
	}
	for _, c := range b {
		v = v<<8 | uint64(c)
	}
	return v
}

// Signed decodes a signed integer of one to eight octets.
func Signed(b []byte) int64 {
	unused := 64 - 8*len(b)
	return int64(Unsigned(b)<<unused) >> unused
}

// AppendUnsigned appends the lowest size octets of v.
func AppendUnsigned(b []byte, v uint64, size int) []byte {
	var full [8]byte
	binary.BigEndian.PutUint64(full[:], v)
	return append(b, full[8-size:]...)
}

// ntpEpoch is the number of seconds from 1900 to 1970.
const ntpEpoch = 2208988800

// NTP encodes nanoseconds since 1970 as dateTimeNanoseconds. The fraction is
// rounded up, so that readers who round down get the same nanosecond.
func NTP(nanos int64) uint64 {
	seconds := uint64(nanos/1e9 + ntpEpoch)
	fraction := (uint64(nanos%1e9)<<32 + 1e9 - 1) / 1e9
	return seconds<<32 | fraction
}

// microsecondNoise is the bits of an NTP fraction that mean nothing in dateTimeMicroseconds (RFC 7011, 6.1.9).
const microsecondNoise = 0x7ff

// EncodeTime encodes at as a value of the time type t, and reports whether at lies in the type's range. It undoes
// Time.
func (t Type) EncodeTime(at time.Time) ([]byte, bool) {
	ok := at.Unix() >= 0 && at.Unix() < 1<<32
	switch t {
	case TypeDateTimeSeconds:
		return be.AppendUint32(nil, uint32(at.Unix())), ok
	case TypeDateTimeMilliseconds:
		return be.AppendUint64(nil, uint64(at.UnixMilli())), at.Unix() >= 0
	case TypeDateTimeMicroseconds:
		roundedUp := (NTP(at.UnixMicro()*1e3) + microsecondNoise) &^ microsecondNoise
		return be.AppendUint64(nil, roundedUp), ok
	default:
		return be.AppendUint64(nil, NTP(at.UnixNano())), ok
	}
}

// Time decodes a value of the time type t. NTP seconds wrap in 2036, and are
// taken to lie between 1970 and 2106 (RFC 7011, 5.2).
func (t Type) Time(b []byte) time.Time {
	v := Unsigned(b)
	switch t {
	case TypeDateTimeSeconds:
		return time.Unix(int64(v), 0).UTC()
	case TypeDateTimeMilliseconds:
		return time.Unix(int64(v/1e3), int64(v%1e3)*1e6).UTC()
	}
	const half = 1 << 31 // added to a fraction to round it to the nearest unit
	seconds, fraction := int64(uint32(v>>32)-ntpEpoch), v&0xffffffff
	if t == TypeDateTimeMicroseconds {
		micros := ((fraction&^microsecondNoise)*1e6 + half) >> 32
		return time.Unix(seconds, int64(micros)*1e3).UTC()
	}
	nanos := (fraction*1e9 + half) >> 32
	return time.Unix(seconds, int64(nanos)).UTC()
}
