package ipfix

import "cmp"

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
		*n = Renumberer{given: map[string]*Template{}, known: map[*Template]*Template{}, spare: map[uint32]uint16{}}
		n.session.OnProblem = func(error) {}
	}
	domain := r.Header.Domain
	n.session.Model = Model{Base: &r.Session.Model}
	n.record = *r
	if r.Template != n.plain {
		n.renumberWithin(&n.record)
	}
	n.record.Session, n.record.Template, n.record.Moved = &n.session, n.template(domain, r.Template), 0
	return &n.record
}

// renumberWithin gives r a copy of its data, with the new ids in it.
func (n *Renumberer) renumberWithin(r *Record) {
	domain := r.Header.Domain
	if !r.MayRefer() {
		n.plain = r.Template
		return
	}
	r.Data = append(n.data[:0], r.Data...)
	r.Values, _, _ = r.Template.Split(n.values[:0], r.Data) // it was split before
	n.data, n.values = r.Data, r.Values
	for reference := range r.References {
		if reference.Guessed {
			n.pin(domain, reference.Template)
		}
	}
	for reference := range r.References {
		if reference.Template != nil && !reference.Guessed {
			be.PutUint16(reference.ID, n.template(domain, reference.Template).ID)
		}
	}
}

// pin leaves a template its id, even if another layout has had that, since the
// octets that name it cannot be changed.
func (n *Renumberer) pin(domain uint32, t *Template) {
	if n.template(domain, t).ID != t.ID {
		n.give(domain, t, t.ID)
	}
}

func layoutKey(domain uint32, t *Template) string {
	return string(t.Append(be.AppendUint16(be.AppendUint32(nil, domain), t.SetID())))
}

func (n *Renumberer) give(domain uint32, t *Template, id uint16) {
	n.session.define(domain, &Template{ID: id, Scopes: t.Scopes, Fields: t.Fields})
	n.given[layoutKey(domain, t)], n.known[t] = n.session.Template(domain, id), n.session.Template(domain, id)
}

func (n *Renumberer) template(domain uint32, t *Template) *Template {
	isInForce := func(given *Template) bool { return given != nil && n.session.Template(domain, given.ID) == given }
	if known := n.known[t]; isInForce(known) {
		return known
	}
	if len(n.known) > 1<<12 {
		n.known = map[*Template]*Template{}
	}
	n.known[t] = n.given[layoutKey(domain, t)]
	if !isInForce(n.known[t]) {
		id := t.ID
		for tries := 0; n.session.Template(domain, id) != nil && tries < firstSpareID; tries++ {
			id, n.spare[domain] = firstSpareID|n.spare[domain], n.spare[domain]+1
		}
		n.give(domain, t, id)
	}
	return cmp.Or(n.known[t], t) // t, if one record's lists have filled the session
}
