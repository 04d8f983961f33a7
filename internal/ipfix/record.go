package ipfix

import "bytes"

// Record is a data record. It is valid during the call that it is passed to.
type Record struct {
	Header   Header   // of its message
	Session  *Session // that defines its elements and sub-templates
	Template *Template
	Values   [][]byte // one for each field; see Fill
	Data     []byte   // the whole record
	// Moved is what a merge has added to the domain in which Session has the templates.
	Moved uint32
}

// subTemplate returns the template that two octets of r name.
func (r *Record) subTemplate(id []byte) *defined {
	return r.Session.find(keyOf(r.Header.Domain-r.Moved, be.Uint16(id)))
}

// Fill sets the Values of a record that Walk has passed on without them.
func (r *Record) Fill() {
	if len(r.Values) == 0 {
		r.Values, _, _ = r.Template.Split(r.Values, r.Data) // its length is right
	}
}

// Value returns the first value of an element, or nil.
func (r *Record) Value(id ElementID) []byte {
	if i := r.Template.Index(id); i >= 0 {
		return r.Values[i]
	}
	return nil
}

// Clone returns a copy of r that stays valid.
func (r *Record) Clone() Record {
	c := *r
	c.Data = bytes.Clone(r.Data)
	c.Values, _, _ = r.Template.Split(nil, c.Data) // it was split before
	return c
}

// With returns a record like r, but with data that was built for another template. It reuses values.
func (r *Record) With(t *Template, data []byte, values [][]byte) Record {
	c := *r
	c.Template, c.Data = t, data
	c.Values, _, _ = t.Split(values[:0], data) // it was built so
	return c
}

// CloneSize estimates the bytes of memory that it takes to keep a Clone of r.
func (r *Record) CloneSize() int { return 160 + len(r.Data) + 32*len(r.Values) }
