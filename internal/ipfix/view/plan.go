package view

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// plan says how to make the view of a template's records: which fields are read, where they lie and what they mean.
type plan struct {
	steps         []step
	parts         Parts    // the parts that the steps give, which may be more than were asked for
	has           Presence // what each record has by virtue of its template
	totals        Presence // the counters that the template has as running totals and not as deltas
	keyFields     []int    // with such totals: the indexes of the fields that tell flows apart
	connection    Presence // see connectionCountersOf
	hasFallbacks  bool     // some counter is a fallback or a total
	mixesFamilies bool     // there are steps for addresses of both families
	isRare        bool     // some step writes to rareFields
}

// step reads one field.
type step struct {
	from, to int32 // the field's offsets in a record; both 0 if the template has a field of variable length
	field    int32 // its index
	role     role
	detail   uint8
}

// planOf returns the plan for the records of t, and makes it on first use.
func (w *Viewer) planOf(t *ipfix.Template) *plan {
	p, found := w.plans.GetForSet(t)
	if !found {
		p = newPlan(t, All&^w.omitted)
		w.plans.Put(t, p)
	}
	return p
}

// parts returns the parts of a view that need the fields of a role.
func (r role) parts() Parts {
	switch r {
	case address, prefixLength:
		return Addresses
	case port, protocol, icmp, tcpFlags, reverseTCPFlags:
		return Transport
	case counter, ratePart, selector, method:
		return Counts
	case label:
		return Labels
	case basicList:
		return Labels | Rest
	case ingress: // a sampling rate may be given for an interface
		return Counts | Rest
	case absoluteTime, uptime, beforeExport, duration, reverseTime:
		return Times
	}
	return Rest
}

// newPlan returns a plan that gives at least the wanted parts.
func newPlan(t *ipfix.Template, wanted Parts) *plan {
	p := &plan{parts: wanted}
	var deltas, totals Presence
	for _, f := range t.Fields {
		if f.Length == 0 {
			continue
		}
		m := meanings[f.ID]
		p.has |= m.has
		switch {
		case m.role == section: // a packet section can give any part
			p.parts = All
		case m.role == counter && m.detail < fallback:
			deltas |= m.has
		case m.role == counter:
			p.hasFallbacks = true
			if m.detail >= total {
				totals |= m.has
			}
		}
	}
	p.totals = totals &^ deltas
	if p.totals == 0 {
		p.connection = connectionCountersOf(t)
	}
	if p.totals|p.connection != 0 && p.parts&Counts != 0 { // Totals has to know the flow, by all that identifies it
		p.parts = All
	}
	p.addSteps(t)
	return p
}

// addSteps sets steps, keyFields, mixesFamilies and isRare. The other fields of p are set.
func (p *plan) addSteps(t *ipfix.Template) {
	isFixed := t.IsFixed()
	var offset int32
	var addressLength uint16 // of the latest address
	for i, f := range t.Fields {
		from := offset
		offset += int32(f.Length)
		if p.totals != 0 && isKey(f.ID) {
			p.keyFields = append(p.keyFields, i)
		}
		m := meanings[f.ID]
		if f.Length == 0 || !p.needs(m.role) {
			continue
		}
		if m.role == address {
			p.mixesFamilies = p.mixesFamilies || addressLength != 0 && addressLength != f.Length
			addressLength = f.Length
		}
		s := step{field: int32(i), role: m.role, detail: m.detail}
		if isFixed {
			s.from, s.to = from, offset
		}
		p.steps = append(p.steps, s)
		p.isRare = p.isRare || s.isRare()
	}
}

// needs reports whether the fields of a role have to be read.
func (p *plan) needs(r role) bool {
	switch {
	case r == noRole:
		return false
	case r == endReason && p.totals == 0: // only Totals asks whether a flow has ended
		return false
	case r == flowID && p.connection == 0:
		return false
	case r == prefixLength && p.has&hasPrefixes != hasPrefixes: // without the prefixes, it is the length of a route
		return false
	}
	return r.parts()&p.parts != 0
}

// isRare reports whether the step writes to rareFields.
func (s step) isRare() bool {
	switch s.role {
	case label, egress, uptime, beforeExport, ratePart, selector, method, section, frameSize, sectionCheck,
		reverseTCPFlags, reverseTime, reverseInterface:
		return true
	}
	return s.role == absoluteTime && whichTime(s.detail) > endTime
}

// HasTotals reports whether a template's records have to be viewed in order, for the sake of Totals.Reduce.
func (w *Viewer) HasTotals(t *ipfix.Template) bool {
	p := w.planOf(t)
	return p.totals != 0 || p.connection != 0 && w.FeedsTotals
}

// HasReplies reports whether the views of a template's records may count the reverse direction of a biflow.
func (w *Viewer) HasReplies(t *ipfix.Template) bool {
	return w.planOf(t).has&(HasReversePackets|HasReverseOctets) != 0
}

// TupleOffsets returns where the records of a template have their addresses, ports and protocol. It reports false
// unless a view would just copy them from there: each must occur once, at a fixed offset and at its full size.
func TupleOffsets(t *ipfix.Template) (offsets flow.TupleOffsets, ok bool) {
	// These arrays all have the order of targets.
	targets := [5]*int{&offsets.Src, &offsets.Dst, &offsets.SrcPort, &offsets.DstPort, &offsets.Protocol}
	ipv4Lengths, ipv6Lengths := [5]int32{4, 4, 2, 2, 1}, [5]int32{16, 16, 2, 2, 1}
	var lengths, occurrences [5]int32
	firstTarget := map[role]int{address: 0, port: 2, protocol: 4}
	for _, s := range newPlan(t, Addresses|Transport).steps {
		if s.role == section {
			return offsets, false
		}
		if i, isInTuple := firstTarget[s.role]; isInTuple {
			i += int(s.detail)
			*targets[i] = int(s.from)
			lengths[i] = s.to - s.from
			occurrences[i]++
		}
	}
	offsets.Version = 4
	if lengths == ipv6Lengths {
		offsets.Version = 6
	}
	return offsets, occurrences == [5]int32{1, 1, 1, 1, 1} && (lengths == ipv4Lengths || lengths == ipv6Lengths)
}
