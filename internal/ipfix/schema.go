package ipfix

// Schema is the keys and elements that a record has in text formats. Records of one template mostly share a schema.
// They differ where a value is invalid for its type, which makes the field raw, or where a list has other members.
type Schema struct {
	// Keys has the key of each field; see Model.Keys.
	Keys []string
	// Nodes has the element of each field. For a list it also has the content, of the record that was last passed to
	// Schemas.Of. All other values must be taken from the record.
	Nodes []Node
	// Implied reports for each field whether it is a basicList whose key names its member.
	Implied []bool

	revision int // of the Model that described the elements
	varying  []varyingField
}

// varyingField is a field whose key or type depends on its value.
type varyingField struct {
	index    int
	declared Type // the element's type in the Model
}

// Schemas remembers the latest Schema of each template. The zero value is ready. One goroutine owns it.
type Schemas struct {
	byTemplate TemplateCache[*Schema]
}

// Of fills r and returns its schema. Equal pointers mean equal keys and elements, so a caller can cache by the pointer.
// The lists in the schema's Nodes are valid as long as r is.
func (s *Schemas) Of(r *Record) *Schema {
	r.Fill()
	schema, found := s.byTemplate.Get(r.Template)
	if !found || !schema.adopt(r) {
		schema = newSchema(r)
		s.byTemplate.Put(r.Template, schema)
	}
	return schema
}

func newSchema(r *Record) *Schema {
	model := &r.Session.Model
	s := &Schema{Nodes: r.Tree(), Implied: make([]bool, len(r.Values)), revision: model.Revision()}
	s.Keys = model.Keys(s.Nodes)
	for i, f := range r.Template.Fields {
		_, s.Implied[i] = model.Key(&s.Nodes[i])
		t, _ := model.typeOf(f.ID)
		hasInvalidValues := t == TypeBoolean || t == TypeDateTimeMilliseconds
		mayHaveWrongLength := f.Length == VariableLength && t.Size() != VariableLength
		if t.IsList() || hasInvalidValues || mayHaveWrongLength {
			s.varying = append(s.varying, varyingField{i, t})
		}
	}
	return s
}

// adopt reports whether r, a record of the schema's template, has this schema. It puts r's lists into Nodes as it goes.
func (s *Schema) adopt(r *Record) bool {
	if s.revision != r.Session.Model.Revision() {
		return false
	}
	for _, field := range s.varying {
		old, value := &s.Nodes[field.index], r.Values[field.index]
		if !field.declared.IsList() {
			wasValid := old.Type == field.declared
			if field.declared.Valid(value) != wasValid {
				return false
			}
			continue
		}
		list := r.node(old.ID, value, 0)
		if list.Type != old.Type || list.Member != old.Member {
			return false
		}
		*old = list
	}
	return true
}
