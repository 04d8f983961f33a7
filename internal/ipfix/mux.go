package ipfix

import (
	"cmp"
	"maps"
	"slices"
)

// maxMuxDomains bounds a Mux's memory. Past it, it starts afresh.
const maxMuxDomains = 4096

// Mux packs decoded records, of any domains and sessions, into the messages of
// one new session. Records keep their domains, export times and template ids;
// an id that comes with another layout is defined anew. One goroutine owns it.
type Mux struct {
	MaxSize int
	Emit    func(message []byte)
	// Withdraw precedes a redefinition with a withdrawal, as streams need
	// (RFC 7011, 8.1).
	Withdraw        bool
	RepeatTemplates bool

	domains map[uint32]*muxDomain
	current *muxDomain
	fields  int
	plain   *Template   // the latest that was found to have no lists
	used    []*Template // by the current record's lists
}

type muxDomain struct {
	*Writer
	templates map[uint16]*Template
}

// Write adds a record.
func (m *Mux) Write(r *Record) {
	d := m.domain(r.Header.Domain)
	if d.Now != r.Header.ExportTime { // some times in records count from it
		d.Flush()
		d.Now = r.Header.ExportTime
	}
	m.define(d, r.Template)
	if r.Template != m.plain {
		m.announceLists(d, r)
	}
	d.Write(r.Template, r.Data)
}

// announceLists puts the templates of r's lists into the message that r will be in.
func (m *Mux) announceLists(d *muxDomain, r *Record) {
	if !r.MayRefer() {
		m.plain = r.Template
		return
	}
	m.used = m.used[:0]
	for reference := range r.References {
		if reference.Template != nil {
			m.used = append(m.used, reference.Template)
		}
	}
	slices.SortFunc(m.used, func(a, b *Template) int { return cmp.Compare(a.ID, b.ID) })
	m.used = slices.Compact(m.used)
	need := len(r.Data) + SetHeaderLength
	for _, t := range append(m.used, r.Template) {
		m.define(d, t)
		if !d.has(t) {
			need += t.maxSetLength()
		}
	}
	if need > d.room() {
		d.Flush()
	}
	for _, t := range m.used {
		d.Announce(t)
	}
}

func (m *Mux) domain(id uint32) *muxDomain {
	if m.current != nil && m.current.header.Domain == id && m.fields <= MaxSessionFields {
		return m.current
	}
	m.Flush()
	if m.domains == nil || m.domains[id] == nil && len(m.domains) == maxMuxDomains || m.fields > MaxSessionFields {
		m.domains, m.fields = map[uint32]*muxDomain{}, 0
	}
	if m.domains[id] == nil {
		m.domains[id] = &muxDomain{NewWriter(id, m.MaxSize, m.Emit), map[uint16]*Template{}}
		m.domains[id].RepeatTemplates = m.RepeatTemplates
	}
	m.turnTo(m.domains[id])
	return m.current
}

// turnTo hands the one buffer on. It is empty.
func (m *Mux) turnTo(d *muxDomain) {
	if m.current != nil && m.current != d {
		d.buf, m.current.buf = m.current.buf, nil
	}
	m.current = d
}

func (m *Mux) define(d *muxDomain, t *Template) {
	old := d.templates[t.ID]
	if old == t {
		return
	}
	if old != nil {
		m.fields -= len(old.Fields)
		if !old.SameLayout(t) {
			d.Flush()
			d.forget(old, m.Withdraw)
		}
	}
	d.templates[t.ID] = t
	m.fields += len(t.Fields)
}

// Flush emits the open message, if there is one.
func (m *Mux) Flush() {
	if m.current != nil {
		m.current.Flush()
	}
}

// Resize changes MaxSize.
func (m *Mux) Resize(maxSize int) {
	m.Flush()
	m.MaxSize = maxSize
	for _, d := range m.domains {
		d.maxSize = maxSize
	}
}

// Refresh sends every template again, with the given export time.
func (m *Mux) Refresh(now uint32) {
	for _, id := range slices.Sorted(maps.Keys(m.domains)) {
		d := m.domains[id]
		m.Flush()
		m.turnTo(d)
		d.Now = now
		d.ForgetTemplates()
		for _, id := range slices.Sorted(maps.Keys(d.templates)) {
			d.Announce(d.templates[id])
		}
	}
}
