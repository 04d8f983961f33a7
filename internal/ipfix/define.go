package ipfix

import "fmt"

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
	if old := s.Template(domain, t.ID); old != nil {
		if old.SameLayout(t) {
			return
		}
		s.withdraw(domain, old)
	}
	if len(t.Fields) == 0 {
		return
	}
	if s.fieldCount+len(t.Fields) > s.limit(MaxSessionFields) {
		s.OnProblem(fmt.Errorf("template %d is past the limit of %d fields in a session", t.ID, s.limit(MaxSessionFields)))
		return
	}
	s.change()
	if s.templates == nil {
		s.templates, s.ofSet = map[templateKey]*defined{}, map[templateKey]map[uint16]struct{}{}
	}
	key, set := keyOf(domain, t.ID), keyOf(domain, t.SetID())
	if s.ofSet[set] == nil {
		s.ofSet[set] = map[uint16]struct{}{}
	}
	s.templates[key], s.ofSet[set][t.ID] = newDefined(t), struct{}{}
	s.fieldCount, s.hasChecksums = s.fieldCount+len(t.Fields), s.hasChecksums || s.templates[key].checksum >= 0
	s.release(key)
}

func (s *Session) withdraw(domain uint32, t *Template) {
	set := keyOf(domain, t.SetID())
	s.change()
	s.fieldCount -= len(t.Fields)
	delete(s.templates, keyOf(domain, t.ID))
	delete(s.ofSet[set], t.ID)
	if len(s.ofSet[set]) == 0 {
		delete(s.ofSet, set)
	}
}

func (s *Session) withdrawAll(domain uint32, setID uint16) {
	for id := range s.ofSet[keyOf(domain, setID)] {
		s.withdraw(domain, s.Template(domain, id))
	}
}
