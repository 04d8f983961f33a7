package ipfix

import "bytes"

// Record is a data record. It points into its message and is reused, so it is valid only during the call that it is
// passed to; see Clone.
type Record struct {
	Header   Header   // of its message
	Session  *Session // defines its elements and sub-templates
	Template *Template
	Values   [][]byte // one for each field; see Fill
	Data     []byte   // the whole record
	// DomainShift is what a merge has added to Header.Domain. Session still has the record's templates under the
	// old domain.
	DomainShift uint32
}

// subTemplate returns the template whose id is in the first two octets of id, or undefined.
func (r *Record) subTemplate(id []byte) *definition {
	return r.Session.find(keyOf(r.Header.Domain-r.DomainShift, be.Uint16(id)))
}

// Fill sets the Values of a record that DataSet.Walk has passed on without them. It does nothing to other records.
func (r *Record) Fill() {
	if len(r.Values) == 0 {
		r.Values, _, _ = r.Template.Split(r.Values, r.Data) // Walk has cut the data to the right length
	}
}

// Value returns the value of the first field of an element, or nil. The record must have its Values.
func (r *Record) Value(id ElementID) []byte {
	if i := r.Template.Index(id); i >= 0 {
		return r.Values[i]
	}
	return nil
}

// Clone returns a copy of r that has its own data and stays valid. It still refers to r's Session.
func (r *Record) Clone() Record {
	c := *r
	c.Data = bytes.Clone(r.Data)
	c.Values, _, _ = r.Template.Split(nil, c.Data) // the same data was split before
	return c
}

// With returns a copy of r with another template and with data, which must be one whole record of t. The copy's Values
// reuse the storage of values, which may be nil.
func (r *Record) With(t *Template, data []byte, values [][]byte) Record {
	c := *r
	c.Template, c.Data = t, data
	c.Values, _, _ = t.Split(values[:0], data) // the caller has built data for t
	return c
}

// CloneSize estimates the bytes of memory that it takes to keep a Clone of r.
func (r *Record) CloneSize() int { return 160 + len(r.Data) + 32*len(r.Values) }
