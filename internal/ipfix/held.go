package ipfix

// This file keeps the data that comes ahead of its template.

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
)

// MaxHeld is the most bytes of data that wait for their templates in one session.
const MaxHeld = 4 << 20

// HeldSet is a data set that came ahead of its template.
type HeldSet struct {
	Header  Header
	ID      uint16
	Content []byte
	Epoch   int // the session's Epoch when the set came
}

// cost estimates the memory that the set takes, in bytes.
func (h HeldSet) cost() int { return len(h.Content) + 128 }

// HeldBytes returns the memory, in bytes, of the data sets that wait for their templates.
func (s *Session) HeldBytes() int { return s.heldBytes }

// hold keeps a copy of a set until its template is defined. Past MaxHeld, it drops the set and reports that.
func (s *Session) hold(set HeldSet) {
	if s.heldBytes+set.cost() > s.scaledLimit(MaxHeld) {
		s.OnProblem(fmt.Errorf("a set needs template %d, and too much data is waiting for templates already", set.ID))
		return
	}
	if s.held == nil {
		s.held = map[templateKey][]HeldSet{}
	}
	key := keyOf(set.Header.Domain, set.ID)
	set.Content = bytes.Clone(set.Content)
	s.held[key] = append(s.held[key], set)
	s.heldBytes += set.cost()
}

// release decodes the sets that have waited for a template, or passes them to OnRelease.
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

// End reports the data sets whose templates never came to OnProblem, and drops them. The owner calls it at the end of
// the input.
func (s *Session) End() {
	for _, key := range slices.Sorted(maps.Keys(s.held)) {
		sets := s.held[key]
		s.OnProblem(fmt.Errorf("template %d of domain %d is never defined, and %d sets need it",
			sets[0].ID, sets[0].Header.Domain, len(sets)))
	}
	s.held, s.heldBytes = nil, 0
}
