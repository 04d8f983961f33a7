package flowipfix

// This file has the means to define a row of the table in fields.go.

import (
	"math"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// fieldGroup defines consecutive fields of a record, which one function encodes.
type fieldGroup struct {
	when   condition
	fields []fieldSpec // as the template lists them
	encode encodeFunc  // appends the values of the fields that the record's layout has, in the same order
}

// fieldSpec is a field of a group.
type fieldSpec struct {
	ipfix.Field
	when condition // nil if the field is in every record that has the group
}

func field(id ipfix.ElementID, size uint16) fieldSpec {
	return fieldSpec{Field: ipfix.Field{ID: id, Length: size}}
}

// fieldIf is a field that only some records of its group have.
func fieldIf(when condition, id ipfix.ElementID, size uint16) fieldSpec {
	return fieldSpec{ipfix.Field{ID: id, Length: size}, when}
}

// templateFields returns the fields that g adds to the template of a layout that has the group.
func (g fieldGroup) templateFields(l layout) (fields []ipfix.Field) {
	for _, f := range g.fields {
		if precise, isTime := nanosecondElements[f.ID]; isTime && l.has(hasNanos) {
			f.ID = precise
		}
		if f.when == nil || f.when(l) {
			fields = append(fields, f.Field)
		}
	}
	return fields
}

// condition reports whether the records of a layout have a group or a field.
type condition func(layout) bool

// encodeFunc appends values of r to b.
type encodeFunc func(b []byte, r record) []byte

// record is a flow record that is being encoded.
type record struct {
	*flow.Record
	batch  *flow.Batch // holds the record's rare and bulky parts
	layout layout
}

// with selects the layouts that have all the given bits.
func with(parts layout) condition { return func(l layout) bool { return l&parts == parts } }

// ipv4With selects the IPv4 layouts that have all the given bits.
func ipv4With(parts layout) condition {
	return func(l layout) bool { return l&(parts|hasIPv6) == parts }
}

func isIPv4(l layout) bool { return !l.has(hasIPv6) }
func isIPv6(l layout) bool { return l.has(hasIPv6) }

func withVLANs(least int) condition  { return func(l layout) bool { return l.vlans() >= least } }
func withLabels(least int) condition { return func(l layout) bool { return l.labels() >= least } }
func withTunnel(kind int) condition  { return func(l layout) bool { return l.tunnel() == kind } }

// unsigned defines a group of one unsigned field, of 1 to 8 octets. It is the usual way to define a field. It costs
// two calls per record, so fields that most records have are better encoded together, in a group of their own.
func unsigned(when condition, id ipfix.ElementID, size uint16, value func(record) uint64) fieldGroup {
	encode := func(b []byte, r record) []byte { return appendUnsigned(b, value(r), size) }
	return fieldGroup{when, []fieldSpec{field(id, size)}, encode}
}

// appendUnsigned appends v in size octets. A value that doesn't fit becomes the largest that does.
func appendUnsigned(b []byte, v uint64, size uint16) []byte {
	spareBits := (64 - 8*size) % 64
	v = min(v, math.MaxUint64>>spareBits)
	// Eight octets take a single store. Those beyond size are cut off again.
	return be.AppendUint64(b, v<<spareBits)[:len(b)+int(size)]
}

// appendListHeader starts a basicList of an IANA element, with n members that take size bytes each.
func appendListHeader(b []byte, semantic ipfix.Semantic, member ipfix.Field, n, size int) []byte {
	if n == 1 {
		semantic = ipfix.Undefined // RFC 6313, 5.6
	}
	const headerSize = 5
	b = ipfix.AppendLongLength(b, headerSize+n*size)
	return ipfix.AppendListHeader(b, semantic, member)
}
