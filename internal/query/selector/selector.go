// Package selector decides which flows a command wants, by a filter and a time window.
package selector

import (
	"cmp"
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// Selector tests flows against its Criteria. One goroutine owns it.
type Selector struct {
	Criteria

	passed directions // of the latest flow that passed
	reply  view.Flow  // storage for the reverse direction of a biflow
	answer view.Flow  // storage for a biflow with the reverse direction's own facts; see matchesBiflow
	// facts is storage for what the filter may ask of a finished flow. The second is for answer.
	facts [2]facts
}

// facts is a filter.Record with the storage that it points to.
type facts struct {
	filter.Record
	translation filter.Translation
	fields      fieldReader
}

// directions says which directions of a biflow have passed.
type directions uint8

const (
	bothDirections directions = iota
	forwardOnly
	reverseOnly
)

// Passes reports whether the flow of r is wanted. The view v of r must have the parts that the criteria ask for.
// With EachWay, a biflow passes if either of its directions does.
func (s *Selector) Passes(r *ipfix.Record, v *view.Flow) bool {
	s.passed = bothDirections
	if s.Coverage.NeedsFlows() {
		s.Coverage.Include(r, v)
	}
	s.facts[0].LacksIngress = !v.HasAll(view.HasIngress) // for a reply too, whose view takes interface 0 for none
	if !s.EachWay || !v.Reply(&s.reply) {
		return s.matches(r, v)
	}
	reverseMatches := s.matches(r, &s.reply)
	if v.IsOnlyReply() || !s.matches(r, v) {
		s.passed = reverseOnly
		return reverseMatches
	}
	if !reverseMatches {
		s.passed = forwardOnly
	}
	return true
}

// Trim takes a view of the latest flow that passed, and returns it without a direction that did not pass.
// It may change v. The result is valid as long as v is, and until the next call of Passes.
func (s *Selector) Trim(v *view.Flow) *view.Flow {
	switch s.passed {
	case forwardOnly:
		v.ReversePackets, v.ReverseOctets = 0, 0
	case reverseOnly:
		v.Reply(&s.reply)
		return &s.reply
	}
	return v
}

// matches tests v, which is the view of r or else s.reply.
func (s *Selector) matches(r *ipfix.Record, v *view.Flow) bool {
	if s.Filter == nil {
		return s.inWindow(r, v)
	}
	f, isRare := &s.facts[0], v.NAT != nil || v.IsAggregated()
	if isRare || s.Filter.Topics&filter.Finished != 0 {
		s.describe(f, r, v)
	}
	var passes bool
	if v.ReversePackets|v.ReverseOctets != 0 && !s.EachWay && s.Filter.ReadsDirection() && v.Reply(&s.reply) {
		passes = s.matchesBiflow(r, v)
	} else {
		passes = s.Filter.MatchRecord(&v.Packet, &f.Record)
	}
	if !passes && isRare {
		s.remarkOn(r, v, &f.Record)
	}
	return passes && s.inWindow(r, v)
}

// matchesBiflow tests a biflow as a whole. Its source stays the initiator, but the flags and the interfaces of s.reply
// count too, as far as the record has them.
func (s *Selector) matchesBiflow(r *ipfix.Record, v *view.Flow) bool {
	s.answer = *v
	if s.reply.HasAll(view.HasFlags) {
		s.answer.TCPFlags = s.reply.TCPFlags
	}
	if s.reply.HasAll(view.HasIngress) {
		s.answer.Ingress = s.reply.Ingress
	}
	if len(s.reply.Egress) > 0 {
		s.answer.Egress = s.reply.Egress
	}
	s.answer.Has |= s.reply.Has & (view.HasFlags | view.HasIngress)
	s.facts[1].LacksIngress = s.facts[0].LacksIngress
	s.describe(&s.facts[1], r, &s.answer)
	return s.Filter.MatchBiflow(
		filter.Direction{Packet: &v.Packet, Record: &s.facts[0].Record},
		filter.Direction{Packet: &s.answer.Packet, Record: &s.facts[1].Record})
}

func (s *Selector) inWindow(r *ipfix.Record, v *view.Flow) bool {
	if !s.Window.IsBounded() {
		return true
	}
	exported := time.Unix(int64(r.Header.ExportTime), 0)
	return s.Window.Overlaps(cmp.Or(v.Start, exported), cmp.Or(v.End, exported))
}

// describe fills f from v. Without EachWay, the filter gets the counts of both directions.
func (s *Selector) describe(f *facts, r *ipfix.Record, v *view.Flow) {
	appendCounts := func(counts []uint64, has view.Presence, forward, reverse uint64) []uint64 {
		if v.HasAll(has) {
			counts = append(counts, forward)
		}
		if reverse > 0 && !s.EachWay {
			counts = append(counts, reverse)
		}
		return counts
	}
	f.Packets = appendCounts(f.Packets[:0], view.HasPackets, v.Packets, v.ReversePackets)
	f.Octets = appendCounts(f.Octets[:0], view.HasOctets, v.Octets, v.ReverseOctets)
	f.Duration, f.HasDuration = v.Duration, v.HasAll(view.HasDuration)
	f.Egress, f.Name, f.NAT = v.Egress, v.Name, nil
	f.LacksAddress[flow.Source], f.LacksAddress[flow.Destination] = !v.HasAll(view.HasSrc), !v.HasAll(view.HasDst)
	isReply := v == &s.reply
	if v.NAT != nil {
		f.translation = filter.Translation{Addrs: v.NAT.Addrs, Ports: v.NAT.Ports}
		owner := flow.Source // the block is the initiator's
		if isReply {
			owner = flow.Destination
		}
		f.translation.Blocks[owner], f.NAT = &v.NAT.Block, &f.translation
	}
	if s.Filter.Fields != nil {
		f.fields.record, f.fields.view, f.fields.isReply, f.fields.remarks = r, v, isReply, s.Remarks
		f.Fields = &f.fields
	}
}
