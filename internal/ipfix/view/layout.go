package view

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// layout is what a template's fields mean, and where they lie.
type layout struct {
	steps       []step
	keys        []int // with running totals: the fields that tell flows apart
	parts       Parts // that they give
	has         Presence
	totals      Presence // the counters that it has only as running totals
	hasStandIns bool     // or totals
	isRare      bool     // a step writes to reading.rare
}

type step struct {
	from, to int32 // in a record; 0 unless the template fixes that
	field    int32
	role     role
	detail   uint8
}

// layoutOf returns the layout of t for the parts that w works out.
func (w *Viewer) layoutOf(t *ipfix.Template) *layout {
	l, found := w.layouts.Get(t)
	if !found {
		l = newLayout(t, All&^w.omitted)
		w.layouts.Put(t, l)
	}
	return l
}

// part returns what needs a role.
func (r role) part() Parts {
	switch r {
	case address, prefixLength:
		return Addresses
	case port, protocol, icmp, tcpFlags, replyTransport:
		return Transport
	case counter, ratePart, selector:
		return Counts
	case label:
		return Labels
	case list:
		return Labels | Rest
	case ingress: // a rate may be an interface's
		return Counts | Rest
	case absolute, uptime, ago, duration, replyTime:
		return Times
	}
	return Rest
}

func newLayout(t *ipfix.Template, parts Parts) *layout {
	l := &layout{}
	var deltas, totals Presence
	for _, f := range t.Fields {
		m := meanings[f.ID]
		if f.Length == 0 {
			continue
		}
		l.has |= m.has
		if m.role == counter && m.detail < standIn {
			deltas |= m.has
		} else if m.role == counter && m.detail >= total {
			totals |= m.has
		}
		if m.role == section {
			parts = All
		}
		l.hasStandIns = l.hasStandIns || m.role == counter && m.detail >= standIn
	}
	l.totals = totals &^ deltas
	if l.totals != 0 && parts&Counts != 0 { // whoever adds them up has to know the flow
		parts = All
	}
	l.parts = parts
	at, isFixed := int32(0), t.IsFixed()
	for i, f := range t.Fields {
		from, m := at, meanings[f.ID]
		at += int32(f.Length)
		if l.totals != 0 && isKey(f.ID) {
			l.keys = append(l.keys, i)
		}
		if m.role == noRole || f.Length == 0 || m.role.part()&parts == 0 || m.role == endReason && l.totals == 0 {
			continue
		}
		if m.role == prefixLength && l.has&hasPrefixes != hasPrefixes { // it is a route's
			continue
		}
		s := step{field: int32(i), role: m.role, detail: m.detail}
		if isFixed {
			s.from, s.to = from, at
		}
		l.steps, l.isRare = append(l.steps, s), l.isRare || s.isRare()
	}
	return l
}

func (s step) isRare() bool {
	switch s.role {
	case label, egress, uptime, ago, ratePart, selector, section, frameSize, sectionFault, replyTransport, replyTime, replyInterface:
		return true
	}
	return s.role == absolute && s.detail>>2 > end
}

// HasTotals reports whether the views of a template's records may have running totals.
func (w *Viewer) HasTotals(t *ipfix.Template) bool { return w.layoutOf(t).totals != 0 }

// HasReplies reports whether they may count a biflow's other direction.
func (w *Viewer) HasReplies(t *ipfix.Template) bool {
	return w.layoutOf(t).has&(HasReversePackets|HasReverseOctets) != 0
}

// TupleOffsets returns where the records of a template have their flow key, if a view
// would just copy it from there.
func TupleOffsets(t *ipfix.Template) (p flow.TupleOffsets, ok bool) {
	var seen [5]int // by place
	var lengths [5]int32
	at := [5]*int{&p.Src, &p.Dst, &p.SrcPort, &p.DstPort, &p.Protocol}
	for _, s := range newLayout(t, Addresses|Transport).steps {
		place, isKey := map[role]int{address: 0, port: 2, protocol: 4}[s.role]
		if isKey {
			place += int(s.detail)
			*at[place], lengths[place] = int(s.from), s.to-s.from
			seen[place]++
		} else if s.role == section {
			return p, false
		}
	}
	p.Version = 4 + 2*uint8(lengths[0]/16)
	return p, seen == [5]int{1, 1, 1, 1, 1} && (lengths == [5]int32{4, 4, 2, 2, 1} || lengths == [5]int32{16, 16, 2, 2, 1})
}
