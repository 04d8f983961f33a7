package merge

import (
	"fmt"

	"flowprobe/internal/ipfix"
)

// maxElementNumber is the greatest number that an element can have within its enterprise.
const maxElementNumber = 1<<15 - 1

// elementTable keeps the inputs' type records (RFC 5610) from contradicting each other in the output. The first
// description of a number or a name stands. An element that is later described otherwise gets a substitute.
type elementTable struct {
	model       ipfix.Model                     // the elements as a reader of the output knows them
	substitutes map[ipfix.Element]ipfix.Element // by the inputs' elements
	lastSpare   uint16                          // the latest number under ipfix.ExamplePEN that was tried
}

// pass gives r to in.OnRecord. It encodes r anew if r describes or contains an element that has a substitute.
func (t *elementTable) pass(in *Input, r *ipfix.Record) {
	var nodes []ipfix.Node
	scopes := r.Template.Scopes
	if own, output := t.define(in, r); own != output {
		nodes, scopes = ipfix.TypeRecord(output), ipfix.TypeRecordScopes
	} else if in.renamed != nil {
		nodes = r.Tree()
		if !rename(nodes, in.renamed) {
			nodes = nil
		}
	}
	if nodes == nil {
		in.OnRecord(r)
		return
	}
	in.assembler.Model.Base = &t.model
	in.assembler.OnRecord = in.OnRecord
	in.assembler.OnProblem = in.OnDamage
	if err := in.assembler.Assemble(r.Header, scopes, nodes); err != nil {
		in.OnDamage(fmt.Errorf("a record's elements cannot be renumbered: %w", err))
	}
}

// define adds the element of a type record to the output's model. It returns the element as the input has it and as
// the output has it. The two are equal if it needs no substitute, and for any other kind of record.
func (t *elementTable) define(in *Input, r *ipfix.Record) (own, output ipfix.Element) {
	if !r.Template.IsOptions() {
		return own, own
	}
	described, isTypeRecord := r.Described()
	own, _ = r.Session.Model.Element(described.ID)
	t.model.Base = in.Elements
	if !isTypeRecord || own == ipfix.Raw(own.ID) || t.model.Add(own) == nil {
		return own, own
	}
	output, known := t.substitutes[own]
	if !known {
		output = t.substituteFor(own)
		if t.model.Add(output) != nil { // the model is full
			return own, own
		}
		if t.substitutes == nil {
			t.substitutes = map[ipfix.Element]ipfix.Element{}
		}
		t.substitutes[own] = output
	}
	if in.renamed == nil {
		in.renamed = map[ipfix.Element]ipfix.Element{}
	}
	in.renamed[own] = output
	return own, output
}

// substituteFor returns the output's element of the same name, type and enterprise as e, if there is one.
// Otherwise it returns e with a number and a name that are free.
func (t *elementTable) substituteFor(e ipfix.Element) ipfix.Element {
	namesake, ok := t.model.Named(e.Name)
	if ok && namesake.Type == e.Type && namesake.ID.Enterprise() == e.ID.Enterprise() {
		return namesake
	}
	for t.lastSpare < maxElementNumber {
		if _, taken := t.model.Element(e.ID); !taken {
			break
		}
		t.lastSpare++
		e.ID = ipfix.EnterpriseID(ipfix.ExamplePEN, t.lastSpare)
	}
	return t.model.Qualify(e)
}

// rename replaces elements in nodes and in their lists at any depth, and reports whether it has replaced any.
func rename(nodes []ipfix.Node, renamed map[ipfix.Element]ipfix.Element) (changed bool) {
	for i := range nodes {
		n := &nodes[i]
		for _, e := range []*ipfix.Element{&n.Element, &n.Member} {
			if substitute, ok := renamed[*e]; ok {
				*e = substitute
				changed = true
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
