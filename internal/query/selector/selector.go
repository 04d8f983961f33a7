// Package selector decides which flows a command wants, by a filter and a time window.
package selector

import (
	"cmp"
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// Selector tests flows against its Criteria. One goroutine owns it.
type Selector struct {
	Criteria

	passed   directions    // of the latest flow that passed
	reply    view.Flow     // storage for the reverse direction of a biflow
	finished filter.Record // storage for what the filter may ask of a finished flow
}

// directions says which directions of a biflow have passed.
type directions uint8

const (
	bothDirections directions = iota
	forwardOnly
	reverseOnly
)

// Passes reports whether the flow of r is wanted. The view v of r must have the Parts of the criteria.
// With EachWay, a biflow passes if either of its directions does.
func (s *Selector) Passes(r *ipfix.Record, v *view.Flow) bool {
	s.passed = bothDirections
	if s.Coverage.NeedsFlows() {
		s.Coverage.Include(r, v)
	}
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

func (s *Selector) matches(r *ipfix.Record, v *view.Flow) bool {
	if s.Filter != nil {
		if s.Filter.Topics&filter.Finished != 0 {
			s.describeFinished(v)
		}
		if !s.Filter.MatchRecord(&v.Packet, &s.finished) {
			return false
		}
	}
	if !s.Window.IsBounded() {
		return true
	}
	exported := time.Unix(int64(r.Header.ExportTime), 0)
	return s.Window.Overlaps(cmp.Or(v.Start, exported), cmp.Or(v.End, exported))
}

// describeFinished fills s.finished from v. Without EachWay, the filter gets the counts of both directions.
func (s *Selector) describeFinished(v *view.Flow) {
	appendCounts := func(counts []uint64, has view.Presence, forward, reverse uint64) []uint64 {
		if v.HasAll(has) {
			counts = append(counts, forward)
		}
		if reverse > 0 && !s.EachWay {
			counts = append(counts, reverse)
		}
		return counts
	}
	s.finished = filter.Record{
		Packets:     appendCounts(s.finished.Packets[:0], view.HasPackets, v.Packets, v.ReversePackets),
		Octets:      appendCounts(s.finished.Octets[:0], view.HasOctets, v.Octets, v.ReverseOctets),
		Duration:    v.Duration,
		HasDuration: v.HasAll(view.HasDuration),
		Egress:      v.Egress,
		Name:        v.Name,
	}
}
