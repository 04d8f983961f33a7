package ipfix

import "bytes"

// Record is a data record. It is valid during the call that it is passed to.
type Record struct {
	Header   Header   // of its message
	Session  *Session // that defines its elements and sub-templates
	Template *Template
	Values   [][]byte // one for each field
	Data     []byte   // the whole record
	// Moved is what a merge has added to the domain in which Session has the templates.
	Moved uint32
}

// subTemplate returns the template that two octets of r name.
func (r *Record) subTemplate(id []byte) defined {
	return r.Session.templates[keyOf(r.Header.Domain-r.Moved, be.Uint16(id))]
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
