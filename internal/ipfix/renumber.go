package ipfix

import "cmp"

const (
	// firstSpareID is where a Renumberer starts to look for free template ids. Exporters count up from 256.
	firstSpareID = 1 << 15
	// renumberCacheLimit is the number of input templates that a Renumberer finds without encoding them.
	renumberCacheLimit = 1 << 12
)

// Renumberer gives each template definition an id of its own, so that no id is ever reused in a domain
// (RFC 7011, 8.4). A template keeps its id if that is free. Once half of MaxSessionFields or half of the spare ids
// are used, the Renumberer starts afresh. The zero value is ready. One goroutine owns it.
type Renumberer struct {
	session      Session                  // holds the output's templates
	byDefinition map[string]*Template     // the output's templates, by the definitionKey of the input's
	byTemplate   TemplateCache[*Template] // spares most records the encoding of that key
	nextSpare    map[uint32]uint16        // for each domain, the next id to try, counted from firstSpareID
	lastPlain    *Template                // the latest input template whose records cannot name a template

	// The result of Renumber, and the storage that it reuses.
	record Record
	data   []byte
	values [][]byte
}

// Renumber returns r under the new ids, which it also writes into lists and into templateId fields.
// It leaves r unchanged. The result is valid until the next call, and no longer than r.
func (n *Renumberer) Renumber(r *Record) *Record {
	if n.byDefinition == nil || n.session.fieldCount > MaxSessionFields/2 || len(n.byDefinition) > firstSpareID/2 {
		n.reset()
	}
	n.session.Model = Model{Base: &r.Session.Model}
	n.record = *r
	if r.Template != n.lastPlain {
		n.renumberReferences(&n.record)
	}
	n.record.Template = n.outputTemplate(r.Header.Domain, r.Template)
	n.record.Session = &n.session
	n.record.DomainShift = 0
	return &n.record
}

func (n *Renumberer) reset() {
	*n = Renumberer{byDefinition: map[string]*Template{}, nextSpare: map[uint32]uint16{}}
	n.byTemplate.Limit = renumberCacheLimit
	n.session.OnProblem = func(error) {} // outputTemplate copes with a full session
}

// renumberReferences gives r a copy of its data in which the references have the new ids.
func (n *Renumberer) renumberReferences(r *Record) {
	domain := r.Header.Domain
	if !r.MayRefer() {
		n.lastPlain = r.Template
		return
	}
	r.Data = append(n.data[:0], r.Data...)
	r.Values, _, _ = r.Template.Split(n.values[:0], r.Data) // the same data was split before
	n.data, n.values = r.Data, r.Values
	for reference := range r.References {
		if reference.Guessed {
			n.pin(domain, reference.Template)
		}
	}
	for reference := range r.References {
		if reference.Template != nil && !reference.Guessed {
			be.PutUint16(reference.ID, n.outputTemplate(domain, reference.Template).ID)
		}
	}
}

// pin lets t keep its id even if another definition has had that id. It is for guessed references: their octets
// may be no template id at all, and so cannot be rewritten.
func (n *Renumberer) pin(domain uint32, t *Template) {
	if n.outputTemplate(domain, t).ID != t.ID {
		n.define(domain, t, t.ID)
	}
}

// definitionKey encodes a template, with its id, and its domain.
func definitionKey(domain uint32, t *Template) string {
	key := be.AppendUint32(nil, domain)
	key = be.AppendUint16(key, t.SetID())
	return string(t.Append(key))
}

// define puts a copy of t into the output under id, and returns the copy. It returns nil if the session is full.
func (n *Renumberer) define(domain uint32, t *Template, id uint16) *Template {
	n.session.define(domain, &Template{ID: id, Scopes: t.Scopes, Fields: t.Fields})
	output := n.session.Template(domain, id)
	n.byDefinition[definitionKey(domain, t)] = output
	n.byTemplate.Put(t, output)
	return output
}

// outputTemplate returns the template that stands for t in the output, and defines it if none is in force.
func (n *Renumberer) outputTemplate(domain uint32, t *Template) *Template {
	// An earlier answer is out of date if pin has given its id to another definition.
	isInForce := func(output *Template) bool {
		return output != nil && n.session.Template(domain, output.ID) == output
	}
	if output, _ := n.byTemplate.Get(t); isInForce(output) {
		return output
	}
	if output := n.byDefinition[definitionKey(domain, t)]; isInForce(output) {
		n.byTemplate.Put(t, output)
		return output
	}
	id := t.ID
	for tries := 0; n.session.Template(domain, id) != nil && tries < firstSpareID; tries++ {
		id = firstSpareID | n.nextSpare[domain]
		n.nextSpare[domain]++
	}
	return cmp.Or(n.define(domain, t, id), t) // t itself, if one record's lists have filled the session
}
