package ipfix

import (
	"cmp"
	"maps"
	"slices"
)

// maxMuxDomains bounds a Mux's memory, together with MaxSessionFields. Past either, the Mux forgets all domains, with
// their templates and sequence numbers.
const maxMuxDomains = 4096

// Mux packs decoded records, of any domains and sessions, into the messages of one new session. Records keep their
// domains, export times and template ids; an id that comes with other fields is defined anew. One goroutine owns a
// Mux, and calls Flush at the end.
type Mux struct {
	// MaxSize is the length of a message at most; see NewWriter. Once a record is written, only Resize changes it.
	MaxSize int
	// Emit gets each message, which is valid until it returns.
	Emit func(message []byte)
	// Withdraw precedes a redefinition with a withdrawal, as streams need (RFC 7011, 8.1).
	Withdraw bool
	// RepeatTemplates makes each message hold the templates of its records.
	RepeatTemplates bool

	domains       map[uint32]*muxDomain
	current       *muxDomain  // the only domain that can have an open message
	fieldCount    int         // of the templates of all domains
	lastPlain     *Template   // the latest template whose records cannot name a template
	listTemplates []*Template // the templates that the current record's lists name
}

// muxDomain is one observation domain of a Mux's output.
type muxDomain struct {
	*Writer
	templates map[uint16]*Template // in force, by id
}

// Write adds a record, after any template that the record or its lists need. It may emit a message.
func (m *Mux) Write(r *Record) {
	d := m.domain(r.Header.Domain)
	if d.Now != r.Header.ExportTime { // some times in records count from the export time
		d.Flush()
		d.Now = r.Header.ExportTime
	}
	m.define(d, r.Template)
	if r.Template != m.lastPlain {
		m.announceLists(d, r)
	}
	d.Write(r.Template, r.Data)
}

// announceLists puts the templates of r's lists into the message that r will be in.
func (m *Mux) announceLists(d *muxDomain, r *Record) {
	if !r.MayRefer() {
		m.lastPlain = r.Template
		return
	}
	m.listTemplates = m.listTemplates[:0]
	for reference := range r.References {
		if reference.Template != nil {
			m.listTemplates = append(m.listTemplates, reference.Template)
		}
	}
	slices.SortFunc(m.listTemplates, func(a, b *Template) int { return cmp.Compare(a.ID, b.ID) })
	m.listTemplates = slices.Compact(m.listTemplates)
	need := len(r.Data) + SetHeaderLength
	for _, t := range append(m.listTemplates, r.Template) {
		m.define(d, t)
		if !d.isAnnounced(t) {
			need += t.maxSetLength()
		}
	}
	if need > d.room() {
		d.Flush()
	}
	for _, t := range m.listTemplates {
		d.Announce(t)
	}
}

// domain makes a domain the current one. It flushes the open message if that is of another domain.
func (m *Mux) domain(id uint32) *muxDomain {
	if m.current != nil && m.current.header.Domain == id && m.fieldCount <= MaxSessionFields {
		return m.current
	}
	m.Flush()
	isOneTooMany := m.domains[id] == nil && len(m.domains) == maxMuxDomains
	if m.domains == nil || isOneTooMany || m.fieldCount > MaxSessionFields {
		m.domains, m.fieldCount = map[uint32]*muxDomain{}, 0
	}
	if m.domains[id] == nil {
		m.domains[id] = &muxDomain{NewWriter(id, m.MaxSize, m.Emit), map[uint16]*Template{}}
		m.domains[id].RepeatTemplates = m.RepeatTemplates
	}
	m.switchTo(m.domains[id])
	return m.current
}

// switchTo makes d the current domain, and hands it the message buffer that all domains share. The caller has flushed.
func (m *Mux) switchTo(d *muxDomain) {
	if m.current != nil && m.current != d {
		d.buf, m.current.buf = m.current.buf, nil
	}
	m.current = d
}

// define puts t in force in d. If t's id has had other fields, the open message ends, and t is sent before its next
// use.
func (m *Mux) define(d *muxDomain, t *Template) {
	old := d.templates[t.ID]
	if old == t {
		return
	}
	if old != nil {
		m.fieldCount -= len(old.Fields)
		if !old.SameLayout(t) {
			d.Flush()
			d.forget(old, m.Withdraw)
		}
	}
	d.templates[t.ID] = t
	m.fieldCount += len(t.Fields)
}

// Flush emits the open message, if there is one.
func (m *Mux) Flush() {
	if m.current != nil {
		m.current.Flush()
	}
}

// Resize flushes, and changes MaxSize for all domains.
func (m *Mux) Resize(maxSize int) {
	m.Flush()
	m.MaxSize = maxSize
	for _, d := range m.domains {
		d.maxSize = maxSize
	}
}

// Refresh writes every template again, with now as the export time. The last message stays open.
func (m *Mux) Refresh(now uint32) {
	for _, id := range slices.Sorted(maps.Keys(m.domains)) {
		d := m.domains[id]
		m.Flush()
		m.switchTo(d)
		d.Now = now
		d.ForgetTemplates()
		for _, id := range slices.Sorted(maps.Keys(d.templates)) {
			d.Announce(d.templates[id])
		}
	}
}
