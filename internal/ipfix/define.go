package ipfix

// This file keeps the templates that are in force in a session.

import "fmt"

// decodeTemplates applies the definitions and withdrawals in the content of a template set or an options template set.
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

// define puts t in force in place of any template with its id or, if t has no fields, withdraws that template. If t
// repeats the template in force, the old one stays, so that caches by its address stay valid. Data that has waited for
// t is released.
func (s *Session) define(domain uint32, t *Template) {
	if old := s.Template(domain, t.ID); old != nil {
		if old.SameLayout(t) {
			return
		}
		s.withdraw(domain, old)
	}
	if len(t.Fields) == 0 {
		return
	}
	if limit := s.scaledLimit(MaxSessionFields); s.fieldCount+len(t.Fields) > limit {
		s.OnProblem(fmt.Errorf("template %d is past the limit of %d fields in a session", t.ID, limit))
		return
	}
	s.beginChange()
	if s.templates == nil {
		s.templates = map[templateKey]*definition{}
		s.idsBySet = map[templateKey]map[uint16]struct{}{}
	}
	key, set := keyOf(domain, t.ID), keyOf(domain, t.SetID())
	if s.idsBySet[set] == nil {
		s.idsBySet[set] = map[uint16]struct{}{}
	}
	d := newDefinition(t)
	s.templates[key] = d
	s.idsBySet[set][t.ID] = struct{}{}
	s.fieldCount += len(t.Fields)
	s.hasChecksums = s.hasChecksums || d.checksum >= 0
	s.release(key)
}

func (s *Session) withdraw(domain uint32, t *Template) {
	set := keyOf(domain, t.SetID())
	s.beginChange()
	s.fieldCount -= len(t.Fields)
	delete(s.templates, keyOf(domain, t.ID))
	delete(s.idsBySet[set], t.ID)
	if len(s.idsBySet[set]) == 0 {
		delete(s.idsBySet, set)
	}
}

// withdrawAll withdraws all templates, or all options templates, of a domain (RFC 7011, 8.1).
func (s *Session) withdrawAll(domain uint32, setID uint16) {
	for id := range s.idsBySet[keyOf(domain, setID)] {
		s.withdraw(domain, s.Template(domain, id))
	}
}
