package source

import (
	"cmp"
	"fmt"
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// sieve selects flows. One goroutine owns it.
type sieve struct {
	*Source
	finished filter.Record
	plain    [2]*ipfix.Template // the latest that have no lists

	only direction // of the latest flow that passed
	half view.Flow
}

type direction uint8

const (
	bothWays direction = iota
	forward
	backward
)

// trim returns a view of the latest flow that passed, without a direction that didn't.
func (s *sieve) trim(v *view.Flow) *view.Flow {
	switch s.only {
	case forward:
		v.ReversePackets, v.ReverseOctets = 0, 0
	case backward:
		v.Reply(&s.half)
		return &s.half
	}
	return v
}

func (s *Source) selects() bool { return s.Filter != nil || s.isTimed() }

// parts returns what a sieve needs of a view.
func (s *Source) parts() (parts view.Parts) {
	for topic, part := range map[filter.Topics]view.Parts{
		filter.Addresses: view.Addresses, filter.Transport: view.Transport, filter.Counts: view.Counts, filter.Times: view.Times, filter.Rest: view.Labels | view.Rest,
	} {
		if s.Filter != nil && s.Filter.Topics&topic != 0 {
			parts |= part
		}
	}
	if s.isTimed() {
		parts |= view.Times
	}
	if s.EachWay {
		parts |= view.Counts
	}
	return parts
}

func (s *sieve) passes(r *ipfix.Record, v *view.Flow) bool {
	s.only = bothWays
	if !s.EachWay || !v.Reply(&s.half) {
		return s.matches(r, v)
	}
	replies := s.matches(r, &s.half)
	if !s.matches(r, v) {
		s.only = backward
		return replies
	} else if !replies {
		s.only = forward
	}
	return true
}

func (s *sieve) matches(r *ipfix.Record, v *view.Flow) bool {
	if s.Filter != nil {
		if s.Filter.Topics&filter.Finished != 0 {
			s.describe(v)
		}
		if !s.Filter.MatchRecord(&v.Packet, &s.finished) {
			return false
		}
	}
	if !s.isTimed() {
		return true
	}
	exported := time.Unix(int64(r.Header.ExportTime), 0)
	return s.overlaps(cmp.Or(v.Start, exported), cmp.Or(v.End, exported))
}

func (s *sieve) describe(v *view.Flow) {
	counts := func(list []uint64, has view.Presence, forward, reverse uint64) []uint64 {
		if v.HasAll(has) {
			list = append(list, forward)
		}
		if reverse > 0 && !s.EachWay {
			list = append(list, reverse)
		}
		return list
	}
	s.finished = filter.Record{
		Packets: counts(s.finished.Packets[:0], view.HasPackets, v.Packets, v.ReversePackets), Octets: counts(s.finished.Octets[:0], view.HasOctets, v.Octets, v.ReverseOctets),
		Duration: v.Duration, HasDuration: v.HasAll(view.HasDuration), Egress: v.Egress, Name: v.Name,
	}
}

// checkLists fails for a list that cannot be read for want of its template.
func (s *sieve) checkLists(r *ipfix.Record) error {
	if r.Template == s.plain[0] || r.Template == s.plain[1] {
		return nil
	}
	return s.checkOther(r)
}

func (s *sieve) checkOther(r *ipfix.Record) error {
	if !r.MayRefer() {
		s.plain = [2]*ipfix.Template{r.Template, s.plain[0]}
		return nil
	}
	r.Fill()
	for reference := range r.References {
		if reference.Template == nil {
			return fmt.Errorf("a list in a record of template %d needs template %d, which is not defined before it", r.Template.ID, ipfix.Unsigned(reference.ID))
		}
	}
	return nil
}
