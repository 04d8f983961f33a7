package ipfix

// Builder makes a record together with its template, for records that are
// written too seldom to need an encoder of their own.
type Builder struct {
	Template Template
	Data     []byte
}

// NewBuilder starts a record whose first scopes fields are its scope.
func NewBuilder(templateID uint16, scopes int) *Builder {
	return &Builder{Template: Template{ID: templateID, Scopes: scopes}}
}

// Unsigned adds an IANA element whose type is an unsigned integer or a time, at its full size.
func (b *Builder) Unsigned(id ElementID, v uint64) *Builder {
	return b.Fixed(id, AppendUnsigned(nil, v, int(byNumber[id].Type.Size())))
}

// Fixed adds a field that is as long as value.
func (b *Builder) Fixed(id ElementID, value []byte) *Builder {
	b.Template.Fields = append(b.Template.Fields, Field{id, uint16(len(value))})
	b.Data = append(b.Data, value...)
	return b
}

// Variable adds a variable-length field.
func (b *Builder) Variable(id ElementID, value []byte) *Builder {
	b.Template.Fields = append(b.Template.Fields, Field{id, VariableLength})
	b.Data = AppendVariable(b.Data, value)
	return b
}

// Add writes the record to w.
func (b *Builder) Add(w *Writer) { w.Write(&b.Template, b.Data) }
