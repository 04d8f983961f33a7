package ipfix

import (
	"fmt"
	"maps"
)

// MaxSessionFields is the most fields that a session's templates may have in
// all. It bounds a session's memory.
const MaxSessionFields = 1 << 18

// Record is a data record. It is valid during the call that it is passed to.
type Record struct {
	Header   Header // of its message
	Template *Template
	Values   [][]byte // one for each field
}

// Value returns the first value of an element, or nil.
func (r *Record) Value(id ElementID) []byte {
	if i := r.Template.Index(id); i >= 0 {
		return r.Values[i]
	}
	return nil
}

type templateKey struct {
	domain uint32
	id     uint16
}

// Session decodes the messages of one transport session. One goroutine owns it.
type Session struct {
	OnRecord  func(*Record)
	OnProblem func(error) // something was skipped; decoding goes on

	templates map[templateKey]*Template
	fields    int // in all templates
	record    Record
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
		s.OnProblem(fmt.Errorf("a set needs template %d, which is not defined", id))
	default:
		s.decodeRecords(h, t, content)
	}
}

func (s *Session) decodeTemplates(domain uint32, setID uint16, b []byte) {
	for len(b) >= 4 && be.Uint32(b) != 0 { // anything else is padding
		t, rest, err := parseTemplate(b, setID)
		if err != nil {
			s.OnProblem(err)
			return
		}
		if b = rest; t.ID == setID {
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
	if s.fields+len(t.Fields) > MaxSessionFields {
		s.OnProblem(fmt.Errorf("template %d is past the limit of %d fields in a session", t.ID, MaxSessionFields))
	} else if len(t.Fields) > 0 {
		if s.templates == nil {
			s.templates = map[templateKey]*Template{}
		}
		s.templates[key] = t
		s.fields += len(t.Fields)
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

func (s *Session) decodeRecords(h Header, t *Template, b []byte) {
	r := &s.record
	r.Header, r.Template = h, t
	for shortest := t.MinLength(); len(b) >= shortest; { // anything shorter is padding
		var err error
		if r.Values, b, err = t.Split(r.Values[:0], b); err != nil {
			s.OnProblem(fmt.Errorf("template %d: %w", t.ID, err))
			return
		}
		s.OnRecord(r)
	}
}
