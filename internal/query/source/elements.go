package source

import (
	"fmt"

	"flowprobe/internal/ipfix"
)

// elements keeps the inputs' type records from contradicting each other in the output.
type elements struct {
	model ipfix.Model // as a reader of the output has it
	given map[ipfix.Element]ipfix.Element
	spare uint16
}

// pass gives the user a record with the elements of the output.
func (e *elements) pass(s *stream, r *ipfix.Record) {
	var nodes []ipfix.Node
	scopes := r.Template.Scopes
	if own, given := e.define(s, r); own != given {
		nodes, scopes = ipfix.TypeRecord(given), 2
	} else if s.merging.renamed != nil {
		nodes = r.Tree()
		if !rename(nodes, s.merging.renamed) {
			nodes = nil
		}
	}
	if nodes == nil {
		s.pass(r)
		return
	}
	assembly := &s.merging.assembly
	assembly.Model.Base, assembly.OnRecord, assembly.OnProblem = &e.model, s.pass, s.damage
	if err := assembly.Assemble(r.Header, scopes, nodes); err != nil {
		s.damage(fmt.Errorf("a record's elements cannot be renumbered: %w", err))
	}
}

// define returns the element of a type record as its input has it, and as the output does.
func (e *elements) define(s *stream, r *ipfix.Record) (own, given ipfix.Element) {
	if !r.Template.IsOptions() {
		return own, given
	}
	described, ok := r.Described()
	own, _ = r.Session.Model.Element(described.ID)
	e.model.Base = &s.Elements
	if !ok || own == ipfix.Raw(own.ID) || e.model.Add(own) == nil {
		return own, own
	}
	given, ok = e.given[own]
	if !ok {
		given = e.standIn(own)
		if e.model.Add(given) != nil { // past the limit
			return own, own
		}
		if e.given == nil {
			e.given = map[ipfix.Element]ipfix.Element{}
		}
		e.given[own] = given
	}
	if s.merging.renamed == nil {
		s.merging.renamed = map[ipfix.Element]ipfix.Element{}
	}
	s.merging.renamed[own] = given
	return own, given
}

// standIn returns the element of the same name and type, or one with a free number and name.
func (e *elements) standIn(own ipfix.Element) ipfix.Element {
	if like, ok := e.model.Named(own.Name); ok && like.Type == own.Type && like.ID.Enterprise() == own.ID.Enterprise() {
		return like
	}
	for _, taken := e.model.Element(own.ID); taken && e.spare < 1<<15-1; _, taken = e.model.Element(own.ID) {
		e.spare++
		own.ID = ipfix.EnterpriseID(ipfix.ExamplePEN, e.spare)
	}
	return e.model.Qualify(own)
}

// rename reports whether it has changed anything.
func rename(nodes []ipfix.Node, renamed map[ipfix.Element]ipfix.Element) (changed bool) {
	for i := range nodes {
		n := &nodes[i]
		for _, e := range []*ipfix.Element{&n.Element, &n.Member} {
			if given, ok := renamed[*e]; ok {
				*e, changed = given, true
			}
		}
		changed = rename(n.Members, renamed) || changed
		for _, group := range n.Groups {
			for _, record := range group {
				changed = rename(record, renamed) || changed
			}
		}
	}
	return changed
}
