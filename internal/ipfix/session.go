package ipfix

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
)

// MaxSessionFields is the most fields that a session's templates may have in
// all. It bounds a session's memory.
const MaxSessionFields = 1 << 18

// Record is a data record. It is valid during the call that it is passed to.
type Record struct {
	Header   Header   // of its message
	Session  *Session // that defines its elements and sub-templates
	Template *Template
	Values   [][]byte // one for each field
	Data     []byte   // the whole record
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

type templateKey struct {
	domain uint32
	id     uint16
}

// Session decodes the messages of one transport session. One goroutine owns it.
type Session struct {
	Model     Model // it learns from type records
	OnRecord  func(*Record)
	OnProblem func(error) // something was skipped; decoding goes on
	// Frugal is for one session among many: its limits are an eighth, and it
	// learns nothing from type records.
	Frugal      bool
	OptionsOnly bool // pass the sets of other templates by

	templates map[templateKey]*Template
	fields    int // in all templates
	held      map[templateKey][]heldSet
	heldBytes int
	made      map[string]*Template // by Assemble, by their encoding
	record    Record
}

// MaxHeld is the most bytes of data that wait for their templates.
const MaxHeld = 4 << 20

// heldSet is a data set that came ahead of its template.
type heldSet struct {
	header  Header
	content []byte
}

// Template returns a template that is in force, or nil.
func (s *Session) Template(domain uint32, id uint16) *Template {
	return s.templates[templateKey{domain, id}]
}

// Templates returns those of a domain that are in force, in the order of their ids.
func (s *Session) Templates(domain uint32) (templates []*Template) {
	for _, key := range slices.SortedFunc(maps.Keys(s.templates), templateKey.compare) {
		if key.domain == domain {
			templates = append(templates, s.templates[key])
		}
	}
	return templates
}

// Uses reports whether a template id is defined, or data is waiting for it.
func (s *Session) Uses(domain uint32, id uint16) bool {
	return s.Template(domain, id) != nil || s.held[templateKey{domain, id}] != nil
}

// Waiting returns the bytes of data that wait for their templates.
func (s *Session) Waiting() int { return s.heldBytes }

func (s *Session) limit(n int) int {
	if s.Frugal {
		return n / 8
	}
	return n
}

// DecodeCut passes on the whole records of a message that is cut short, and
// returns how many bytes that has used.
func (s *Session) DecodeCut(message []byte) int {
	h, err := ParseHeader(message)
	if err != nil {
		return 0
	}
	body := message[HeaderLength:]
	for id, content := range Sets(message) {
		s.decodeSet(h, id, content)
		body = body[SetHeaderLength+len(content):]
	}
	if len(body) >= SetHeaderLength && int(be.Uint16(body[2:])) > len(body) {
		if t := s.Template(h.Domain, be.Uint16(body)); t != nil {
			body, _ = s.decodeRecords(h, t, body[SetHeaderLength:])
		}
	}
	return len(message) - len(body)
}

// End reports the data whose templates never came.
func (s *Session) End() {
	for _, key := range slices.SortedFunc(maps.Keys(s.held), templateKey.compare) {
		s.OnProblem(fmt.Errorf("template %d of domain %d is never defined, and %d sets need it", key.id, key.domain, len(s.held[key])))
	}
	s.held, s.heldBytes = nil, 0
}

func (k templateKey) compare(o templateKey) int {
	return cmp.Or(cmp.Compare(k.domain, o.domain), cmp.Compare(k.id, o.id))
}

func (h heldSet) cost() int { return len(h.content) + 128 }

func (s *Session) hold(key templateKey, set heldSet) {
	if s.heldBytes+set.cost() > s.limit(MaxHeld) {
		s.OnProblem(fmt.Errorf("a set needs template %d, and too much data is waiting for templates already", key.id))
		return
	}
	if s.held == nil {
		s.held = map[templateKey][]heldSet{}
	}
	set.content = bytes.Clone(set.content)
	s.held[key], s.heldBytes = append(s.held[key], set), s.heldBytes+set.cost()
}

// Decode passes on the records of one whole message.
func (s *Session) Decode(message []byte) {
	h, err := ParseHeader(message)
	for body := message[min(HeaderLength, len(message)):]; err == nil && len(body) > 0; {
		var id uint16
		var content []byte
		if id, content, body, err = CutSet(body); err == nil {
			s.decodeSet(h, id, content)
		}
	}
	if err != nil {
		s.OnProblem(err)
	}
}

func (s *Session) decodeSet(h Header, id uint16, content []byte) {
	switch t := s.templates[templateKey{h.Domain, id}]; {
	case id == TemplateSetID || id == OptionsSetID:
		s.decodeTemplates(h.Domain, id, content)
	case id < MinTemplateID:
		s.OnProblem(fmt.Errorf("a set has the reserved id %d", id))
	case t == nil:
		s.hold(templateKey{h.Domain, id}, heldSet{h, content})
	default:
		if _, err := s.decodeRecords(h, t, content); err != nil {
			s.OnProblem(fmt.Errorf("template %d: %w", t.ID, err))
		}
	}
}

func (s *Session) decodeTemplates(domain uint32, setID uint16, b []byte) {
	for len(b) >= 4 && be.Uint32(b) != 0 { // anything else is padding
		t, rest, err := parseTemplate(b, setID)
		if err != nil {
			s.OnProblem(err)
			return
		}
		b = rest
		if t.ID == setID {
			s.withdrawAll(domain, setID)
		} else {
			s.define(domain, t)
		}
	}
}

// define replaces a template or, if t has no fields, withdraws it.
func (s *Session) define(domain uint32, t *Template) {
	key := templateKey{domain, t.ID}
	if old := s.templates[key]; old != nil {
		if old.SameLayout(t) {
			return
		}
		s.fields -= len(old.Fields)
		delete(s.templates, key)
	}
	if s.fields+len(t.Fields) > s.limit(MaxSessionFields) {
		s.OnProblem(fmt.Errorf("template %d is past the limit of %d fields in a session", t.ID, s.limit(MaxSessionFields)))
	} else if len(t.Fields) > 0 {
		if s.templates == nil {
			s.templates = map[templateKey]*Template{}
		}
		s.templates[key] = t
		s.fields += len(t.Fields)
		for _, set := range s.held[key] {
			s.heldBytes -= set.cost()
			s.decodeSet(set.header, t.ID, set.content)
		}
		delete(s.held, key)
	}
}

func (s *Session) withdrawAll(domain uint32, setID uint16) {
	maps.DeleteFunc(s.templates, func(key templateKey, t *Template) bool {
		gone := key.domain == domain && t.SetID() == setID
		if gone {
			s.fields -= len(t.Fields)
		}
		return gone
	})
}

// decodeRecords returns what follows the last whole record.
func (s *Session) decodeRecords(h Header, t *Template, b []byte) ([]byte, error) {
	if s.OptionsOnly && !t.IsOptions() {
		return nil, nil
	}
	r := &s.record
	r.Header, r.Template, r.Session = h, t, s
	for shortest := t.MinLength(); len(b) >= shortest; { // anything shorter is padding
		values, rest, err := t.Split(r.Values[:0], b)
		if err != nil {
			return b, err
		}
		r.Values, r.Data, b = values, b[:len(b)-len(rest)], rest
		if t.IsOptions() && !s.Frugal {
			s.Model.learn(r)
		}
		s.OnRecord(r)
	}
	return b, nil
}
