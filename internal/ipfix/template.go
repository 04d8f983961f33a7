package ipfix

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// Set ids. The ids from MinTemplateID up name the template of a data set.
const (
	TemplateSetID = 2
	OptionsSetID  = 3
	MinTemplateID = 256
)

// enterpriseBit, in the element number of a field specifier, says that an enterprise number follows.
const enterpriseBit = 0x8000

// maxFieldLength is the length of a field specifier with an enterprise number.
const maxFieldLength = 8

var be = binary.BigEndian

// Field is a field specifier.
type Field struct {
	ID     ElementID
	Length uint16 // or VariableLength
}

// Template describes data records. It is not changed once it is in use, so its address identifies one definition.
type Template struct {
	ID     uint16
	Scopes int // leading scope fields; only an options template has any
	Fields []Field
}

// IsOptions reports whether t is an options template.
func (t *Template) IsOptions() bool { return t.Scopes > 0 }

// Index returns the position of the first field of an element, or -1.
func (t *Template) Index(id ElementID) int {
	return slices.IndexFunc(t.Fields, func(f Field) bool { return f.ID == id })
}

// SameLayout reports whether t and o differ at most in their ids.
func (t *Template) SameLayout(o *Template) bool {
	return t.Scopes == o.Scopes && slices.Equal(t.Fields, o.Fields)
}

// MinLength returns the length of the shortest record.
func (t *Template) MinLength() (n int) {
	for _, f := range t.Fields {
		if f.Length == VariableLength {
			n++
		} else {
			n += int(f.Length)
		}
	}
	return n
}

// IsFixed reports whether all records have one length.
func (t *Template) IsFixed() bool {
	return !slices.ContainsFunc(t.Fields, func(f Field) bool { return f.Length == VariableLength })
}

// maxSetLength returns an upper bound on the length of a template set that holds only t.
func (t *Template) maxSetLength() int { return SetHeaderLength + 6 + maxFieldLength*len(t.Fields) }

// SetID returns the id of the kind of set that carries t: TemplateSetID or OptionsSetID.
func (t *Template) SetID() uint16 {
	if t.IsOptions() {
		return OptionsSetID
	}
	return TemplateSetID
}

// Append appends t as a template record or an options template record.
func (t *Template) Append(b []byte) []byte {
	b = be.AppendUint16(be.AppendUint16(b, t.ID), uint16(len(t.Fields)))
	if t.IsOptions() {
		b = be.AppendUint16(b, uint16(t.Scopes))
	}
	for _, f := range t.Fields {
		b = f.append(b)
	}
	return b
}

// append appends f as a field specifier (RFC 7011, 3.2).
func (f Field) append(b []byte) []byte {
	if f.ID.Enterprise() == 0 {
		return be.AppendUint16(be.AppendUint16(b, f.ID.Number()), f.Length)
	}
	b = be.AppendUint16(be.AppendUint16(b, f.ID.Number()|enterpriseBit), f.Length)
	return be.AppendUint32(b, f.ID.Enterprise())
}

// parseField takes a field specifier off b. It reports false if b is too short.
func parseField(b []byte) (f Field, rest []byte, ok bool) {
	if len(b) < 4 {
		return f, nil, false
	}
	number, length := be.Uint16(b), be.Uint16(b[2:])
	if number&enterpriseBit == 0 {
		return Field{ElementID(number), length}, b[4:], true
	}
	if len(b) < 8 {
		return f, nil, false
	}
	return Field{EnterpriseID(be.Uint32(b[4:]), number&^enterpriseBit), length}, b[8:], true
}

// parseTemplate takes a template record off b, which must have at least four octets. A template without fields is a
// withdrawal; if its id is setID, it withdraws all templates of that kind.
func parseTemplate(b []byte, setID uint16) (t *Template, rest []byte, err error) {
	t = &Template{ID: be.Uint16(b)}
	count := int(be.Uint16(b[2:]))
	if t.ID < MinTemplateID && (count > 0 || t.ID != setID) {
		return nil, nil, fmt.Errorf("a template has the reserved id %d", t.ID)
	}
	b = b[4:]
	if count == 0 {
		return t, b, nil
	}
	if setID == OptionsSetID && len(b) >= 2 {
		t.Scopes, b = int(be.Uint16(b)), b[2:]
		if t.Scopes == 0 || t.Scopes > count {
			return nil, nil, fmt.Errorf("options template %d has %d scope fields among %d", t.ID, t.Scopes, count)
		}
	}
	t.Fields = make([]Field, 0, min(count, len(b)/4))
	for range count {
		f, rest, ok := parseField(b)
		if !ok {
			return nil, nil, fmt.Errorf("template %d runs past the end of its set", t.ID)
		}
		t.Fields = append(t.Fields, f)
		b = rest
	}
	if t.MinLength()*maxFieldsPerOctet < count {
		return nil, nil, fmt.Errorf("template %d has almost only fields of length 0", t.ID)
	}
	return t, b, nil
}

// maxFieldsPerOctet bounds the number of values that a message can expand to. Fields of length 0 take no room in a
// record, so without it a record of one octet could have thousands.
const maxFieldsPerOctet = 4

var errShortRecord = errors.New("a record runs past the end of its set or list")

// Split appends the values of the record at the start of b to values, and returns what follows the record. The values
// are subslices of b.
func (t *Template) Split(values [][]byte, b []byte) (_ [][]byte, rest []byte, err error) {
	for _, f := range t.Fields {
		v, rest, ok := cutValue(b, f.Length)
		if !ok {
			return values, nil, errShortRecord
		}
		values = append(values, v)
		b = rest
	}
	return values, b, nil
}

// cutValue takes a value of the given field length off b (RFC 7011, section 7). It reports false if b is too short.
func cutValue(b []byte, length uint16) (value, rest []byte, ok bool) {
	n := int(length)
	if length == VariableLength {
		switch {
		case len(b) >= 1 && b[0] < 255:
			n, b = int(b[0]), b[1:]
		case len(b) >= 3:
			n, b = int(be.Uint16(b[1:])), b[3:]
		}
	}
	if n > len(b) {
		return nil, nil, false
	}
	return b[:n:n], b[n:], true
}

// AppendVariable appends a variable-length value with its length.
func AppendVariable(b, value []byte) []byte {
	if len(value) < 255 {
		return append(append(b, byte(len(value))), value...)
	}
	return append(AppendLongLength(b, len(value)), value...)
}

// AppendLongLength appends the three-octet form of a variable length, which
// RFC 6313, 5.1 recommends for every list.
func AppendLongLength(b []byte, n int) []byte { return be.AppendUint16(append(b, 255), uint16(n)) }
