package flow

import (
	"iter"
	"math/bits"
)

// AppField is one value of application metadata.
type AppField uint8

// The fields, in the order in which a record has them. Text is valid UTF-8 without
// control characters, and numbers are in network order.
const (
	RoundTrip AppField = iota // 4 octets
	ServerName
	JA4
	ALPN
	ServerVersion // 2 octets
	DNSName
	DNSType // 2 octets
	DNSCode // 1 octet
	DNSAnswer
	HTTPHost
	HTTPMethod
	HTTPTarget
	HTTPUserAgent
	HTTPStatus // 2 octets
	SSHClient
	SSHServer
	AppFieldCount
)

// AppFields is a set of fields, with a bit for each.
type AppFields uint16

// Has reports whether f is in the set.
func (s AppFields) Has(f AppField) bool { return s>>f&1 != 0 }

// All yields the fields in order.
func (s AppFields) All(yield func(AppField) bool) {
	for s != 0 && yield(AppField(bits.TrailingZeros16(uint16(s)))) {
		s &= s - 1
	}
}

const (
	// MaxValue is the longest value. Longer text is cut.
	MaxValue = 512
	// MaxMetadata is more than all values of a record take, in any form.
	MaxMetadata = int(AppFieldCount) * (MaxValue + 4)
	// metadataRoom is what a Batch has for it.
	metadataRoom = 128 << 10
)

// Metadata starts with the application metadata of a record: its set of fields, and
// then each value after its length, in two octets each.
type Metadata []byte

// AppendMetadata appends the Metadata that has some of the values.
func AppendMetadata(b []byte, fields AppFields, values *[AppFieldCount][]byte) []byte {
	b = le.AppendUint16(b, uint16(fields))
	for f := range fields.All {
		b = append(le.AppendUint16(b, uint16(len(values[f]))), values[f]...)
	}
	return b
}

// Fields returns those that m has.
func (m Metadata) Fields() AppFields { return AppFields(le.Uint16(m)) }

// Values yields each field with its value.
func (m Metadata) Values() iter.Seq2[AppField, []byte] {
	return func(yield func(AppField, []byte) bool) {
		rest := m[2:]
		for f := range m.Fields().All {
			end := 2 + int(le.Uint16(rest))
			if !yield(f, rest[2:end]) {
				return
			}
			rest = rest[end:]
		}
	}
}

// MetadataOf returns that of r, a record of b, which must have any.
func (b *Batch) MetadataOf(r *Record) Metadata { return b.Metadata[r.MetadataAt-1:] }
