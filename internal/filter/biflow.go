package filter

import (
	"math"

	"flowprobe/internal/flow"
)

// Direction is one direction of a biflow, as MatchRecord would take it.
type Direction struct {
	Packet *flow.Packet
	Record *Record
}

// ReadsDirection reports whether the filter may test something that each direction of a biflow has for itself.
func (f *Filter) ReadsDirection() bool { return f.readsDirection }

// MatchBiflow reports whether a biflow passes as a whole. The two directions have the same ends, and differ only in
// their own facts, such as TCP flags and interfaces.
//
// The biflow passes if both directions do, or if one passes by having a fact that the filter asks for. So "flags R"
// finds a reset by either end, and "not flags R" demands that neither sent one, but "flags S and not flags A" still
// finds a SYN that got an answer.
func (f *Filter) MatchBiflow(forward, reverse Direction) bool {
	forwardPasses, hasOwnFact := f.matchDirection(forward, reverse)
	if forwardPasses && hasOwnFact {
		return true
	}
	reversePasses, hasOwnFact := f.matchDirection(reverse, forward)
	return reversePasses && (hasOwnFact || forwardPasses)
}

// matchDirection reports whether d passes, and whether a test of its own facts was true on the way.
func (f *Filter) matchDirection(d, other Direction) (passes, hasOwnFact bool) {
	at := len(f.tests) - 1
	for at >= 0 {
		t := &f.tests[at]
		if !t.leaf.holds(d.Packet, d.Record) {
			at = t.no
			continue
		}
		at = t.yes
		if t.leaf.op == opField { // whether a field is a direction's own shows only in its values
			hasOwnFact = hasOwnFact || !t.leaf.holds(other.Packet, other.Record)
		} else if asksOnlyForPresence := t.span == math.MaxUint64; !asksOnlyForPresence {
			hasOwnFact = hasOwnFact || t.leaf.op.isOfDirection()
		}
	}
	return at == accept, hasOwnFact
}

// isOfDirection reports whether each direction of a biflow has its own value for op. Packets and octets are not among
// these, since a Record has the counts of both.
func (op operator) isOfDirection() bool { return op == opFlags || op == opIngress || op == opEgress }
