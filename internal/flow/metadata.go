package flow

import (
	"iter"
	"math/bits"
)

// AppField identifies one value of application metadata.
type AppField uint8

// The application fields, in the order in which a record has them. A new field goes last, since template ids
// depend on these numbers. Package flowipfix has the table of each field's element, kind and size.
const (
	RoundTrip AppField = iota
	ServerName
	JA4
	ALPN
	ServerVersion
	DNSName
	DNSType
	DNSCode
	DNSAnswer
	HTTPHost
	HTTPMethod
	HTTPTarget
	HTTPUserAgent
	HTTPStatus
	SSHClient
	SSHServer
	AppFieldCount
)

// AppFields is a set of application fields, with a bit for each. It has room for 32.
type AppFields uint32

// AllAppFields is the set of every field. It fails to compile if there are more fields than the set has bits.
const AllAppFields AppFields = 1<<AppFieldCount - 1

// Has reports whether f is in the set.
func (s AppFields) Has(f AppField) bool { return s>>f&1 != 0 }

// All yields the fields of the set in ascending order.
func (s AppFields) All(yield func(AppField) bool) {
	for s != 0 && yield(AppField(bits.TrailingZeros32(uint32(s)))) {
		s &= s - 1
	}
}

const (
	// MaxValue is the length in bytes of the longest metadata value. Longer text is truncated.
	MaxValue = 512
	// MaxMetadata bounds the bytes that one record's values take with their lengths, as Metadata or in IPFIX.
	MaxMetadata = int(AppFieldCount) * (MaxValue + 4)
	// batchMetadataSize is the capacity of Batch.Metadata.
	batchMetadataSize = 128 << 10
)

// Metadata is the application metadata of one record, and may be followed by that of other records.
//
// It starts with the record's AppFields in four octets. Each field's value follows, after its length in two
// octets. The set and the lengths are little-endian. A value is either a number in network order, or valid UTF-8
// without control characters.
type Metadata []byte

// The sizes of the set of fields, and of a value's length, in Metadata.
const fieldSetSize, valueLengthSize = 4, 2

// AppendMetadata appends Metadata that holds the given fields. It ignores the values of all other fields.
func AppendMetadata(b []byte, fields AppFields, values *[AppFieldCount][]byte) []byte {
	b = le.AppendUint32(b, uint32(fields))
	for f := range fields.All {
		b = le.AppendUint16(b, uint16(len(values[f])))
		b = append(b, values[f]...)
	}
	return b
}

// Fields returns the fields for which m has values.
func (m Metadata) Fields() AppFields { return AppFields(le.Uint32(m)) }

// Values yields each field with its value, which points into m.
func (m Metadata) Values() iter.Seq2[AppField, []byte] {
	return func(yield func(AppField, []byte) bool) {
		rest := m[fieldSetSize:]
		for f := range m.Fields().All {
			end := valueLengthSize + int(le.Uint16(rest))
			if !yield(f, rest[valueLengthSize:end]) {
				return
			}
			rest = rest[end:]
		}
	}
}

// MetadataOf returns the metadata of r, a record of b whose MetadataAt is not 0.
func (b *Batch) MetadataOf(r *Record) Metadata { return b.Metadata[r.MetadataAt-1:] }
