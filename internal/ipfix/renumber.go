package ipfix

// firstSpareID is where a Renumberer starts to look for ids. Exporters count from 256.
const firstSpareID = 1 << 15

// Renumberer gives each layout a template id of its own, so that none is ever
// reused in a domain (RFC 7011, 8.4). A template keeps its id if that is free.
// Past half of MaxSessionFields, or of the ids, it starts afresh. The zero value is ready.
type Renumberer struct {
	session Session                 // has the new templates
	given   map[string]*Template    // by domain and old encoding
	known   map[*Template]*Template // a cache of that
	spare   map[uint32]uint16       // the id to try next
	record  Record
	data    []byte
	values  [][]byte
	plain   *Template // the latest whose records name no template
}

// Renumber returns r under the new ids, also in its lists and in a field that
// names a template. The result is valid until the next call.
func (n *Renumberer) Renumber(r *Record) *Record {
	if n.given == nil || n.session.fields > MaxSessionFields/2 || len(n.given) > firstSpareID/2 {
		*n = Renumberer{given: map[string]*Template{}, spare: map[uint32]uint16{}}
	}
	domain := r.Header.Domain
	n.session.Model = Model{Base: &r.Session.Model}
	n.record = *r
	if r.Template != n.plain {
		n.renumberWithin(&n.record)
	}
	n.record.Session, n.record.Template = &n.session, n.template(domain, r.Template)
	return &n.record
}

// renumberWithin gives r a copy of its data, with the new ids in it.
func (n *Renumberer) renumberWithin(r *Record) {
	r.Data = append(n.data[:0], r.Data...)
	r.Values, _, _ = r.Template.Split(n.values[:0], r.Data) // it was split before
	n.data, n.values, n.plain = r.Data, r.Values, r.Template
	renumber := func(t *Template, id []byte) {
		if t != nil {
			be.PutUint16(id, n.template(r.Header.Domain, t).ID)
		}
	}
	for i, f := range r.Template.Fields {
		switch e, _ := r.Session.Model.Element(f.ID); {
		case e.Type.IsList():
			n.plain = nil
			r.node(f.ID, r.Values[i], 0, renumber)
		case f.ID == TemplateId && len(r.Values[i]) == 2:
			n.plain = nil
			renumber(r.Session.Template(r.Header.Domain, be.Uint16(r.Values[i])), r.Values[i])
		}
	}
}

func (n *Renumberer) template(domain uint32, t *Template) *Template {
	if known := n.known[t]; known != nil && n.session.Template(domain, known.ID) == known {
		return known
	}
	key := string(t.Append(be.AppendUint16(be.AppendUint32(nil, domain), t.SetID())))
	if n.given[key] == nil {
		given := &Template{ID: t.ID, Scopes: t.Scopes, Fields: t.Fields}
		for tries := 0; n.session.Template(domain, given.ID) != nil && tries < firstSpareID; tries++ {
			given.ID, n.spare[domain] = firstSpareID|n.spare[domain], n.spare[domain]+1
		}
		n.session.OnProblem = func(error) {} // it stays within its limit
		n.session.define(domain, given)
		n.given[key] = given
	}
	if n.known == nil || len(n.known) > 1<<12 {
		n.known = map[*Template]*Template{}
	}
	n.known[t] = n.given[key]
	return n.given[key]
}
