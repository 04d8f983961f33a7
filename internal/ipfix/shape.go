package ipfix

// Schema is the keys and elements of a record, which others of its template mostly share.
type Schema struct {
	Keys []string
	// Nodes has each field's element, and its content if that is a list. Other values are in the record.
	Nodes []Node
	// Implied says for a list that its key tells its member.
	Implied []bool

	template *Template
	revision int
	varying  []varying
}

// varying is a field whose key or type depends on its value.
type varying struct {
	field    int
	declared Type
}

// Schemas remembers a Shape for each template. The zero value is ready, for one goroutine.
type Schemas struct {
	recent [2]*Schema
	all    map[*Template]*Schema
}

// Of returns the shape of r, which it fills. That is the same pointer for as long as it is the same shape.
func (s *Schemas) Of(r *Record) *Schema {
	r.Fill()
	shape := s.recent[0]
	if shape == nil || shape.template != r.Template {
		if shape = s.recent[1]; shape == nil || shape.template != r.Template {
			shape = s.all[r.Template]
		}
		s.recent = [2]*Schema{shape, s.recent[0]}
	}
	if shape == nil || !shape.fits(r) {
		if s.all == nil || len(s.all) > 256 {
			s.all = map[*Template]*Schema{}
		}
		shape = newShape(r)
		s.all[r.Template], s.recent[0] = shape, shape
	}
	return shape
}

func newShape(r *Record) *Schema {
	model := &r.Session.Model
	s := &Schema{Nodes: r.Tree(), Implied: make([]bool, len(r.Values)), template: r.Template, revision: model.Revision()}
	s.Keys = model.Keys(s.Nodes)
	for i, f := range r.Template.Fields {
		_, s.Implied[i] = model.Key(&s.Nodes[i])
		t, _ := model.typeOf(f.ID)
		if t.IsList() || t == TypeBoolean || t == TypeDateTimeMilliseconds || f.Length == VariableLength && t.Size() != VariableLength {
			s.varying = append(s.varying, varying{i, t})
		}
	}
	return s
}

// fits takes in the lists of r, and reports whether r has this shape.
func (s *Schema) fits(r *Record) bool {
	if s.revision != r.Session.Model.Revision() {
		return false
	}
	for _, v := range s.varying {
		old := &s.Nodes[v.field]
		if !v.declared.IsList() {
			if v.declared.Valid(r.Values[v.field]) != (old.Type == v.declared) {
				return false
			}
			continue
		}
		n := r.node(old.ID, r.Values[v.field], 0)
		if n.Type != old.Type || n.Member != old.Member {
			return false
		}
		*old = n
	}
	return true
}
