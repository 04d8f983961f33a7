package ipfix

// This file keeps the data that comes ahead of its template.

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
)

// MaxHeld is the most bytes of data that wait for their templates.
const MaxHeld = 4 << 20

// HeldSet is a data set that came ahead of its template.
type HeldSet struct {
	Header  Header
	ID      uint16
	Content []byte
	Epoch   int // the session's, when it came
}

func (h HeldSet) cost() int { return len(h.Content) + 128 }

// Waiting returns the bytes of data that wait for their templates.
func (s *Session) Waiting() int { return s.heldBytes }

func (s *Session) hold(set HeldSet) {
	if s.heldBytes+set.cost() > s.limit(MaxHeld) {
		s.OnProblem(fmt.Errorf("a set needs template %d, and too much data is waiting for templates already", set.ID))
		return
	}
	if s.held == nil {
		s.held = map[templateKey][]HeldSet{}
	}
	key := keyOf(set.Header.Domain, set.ID)
	set.Content = bytes.Clone(set.Content)
	s.held[key], s.heldBytes = append(s.held[key], set), s.heldBytes+set.cost()
}

// release decodes what has waited for a template.
func (s *Session) release(key templateKey) {
	for _, set := range s.held[key] {
		s.heldBytes -= set.cost()
		if s.OnRelease != nil {
			s.OnRelease(set)
		} else {
			s.DecodeSet(set.Header, set.ID, set.Content)
		}
	}
	delete(s.held, key)
}

// End reports the data whose templates never came.
func (s *Session) End() {
	for _, key := range slices.Sorted(maps.Keys(s.held)) {
		set := s.held[key][0]
		s.OnProblem(fmt.Errorf("template %d of domain %d is never defined, and %d sets need it", set.ID, set.Header.Domain, len(s.held[key])))
	}
	s.held, s.heldBytes = nil, 0
}
