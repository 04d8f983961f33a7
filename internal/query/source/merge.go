package source

// This file keeps sources apart in one session (RFC 5655, 7.3.7).

import (
	"fmt"
	"net/netip"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/anonymize"
)

const (
	// firstSpareDomain is where the ids begin for domains whose own is taken.
	firstSpareDomain = 4_000_000_001
	maxMergedDomains = 1 << 18
	// maxUndecided is the memory for the options records that wait for their domain's first flow.
	maxUndecided = 32 << 20
)

// merger gives each domain of each stream a domain in the output. That is its
// own if nobody has had it. It is that of an earlier file if both have the same
// exporter, domain, boot time and sampling rates. Otherwise it is a new one.
type merger struct {
	taken      map[uint32]bool
	vacant     map[kinship]uint32
	spare      uint32
	open       []*domain // of the current file
	undecided  int       // bytes
	elements   elements
	anonymizer *anonymize.Anonymizer
}

type kinship struct {
	exporter string
	domain   uint32
	options  uint64
}

// merging is a stream's part of the merger.
type merging struct {
	domains  map[uint32]*domain
	last     *domain
	renamed  map[ipfix.Element]ipfix.Element
	assembly ipfix.Session // for records with renamed elements
}

type domain struct {
	stream  *stream
	session *ipfix.Session
	in, out uint32
	decided bool
	waiting []ipfix.Record
	bytes   int // of those
}

func (d *domain) kinship() kinship {
	return kinship{d.session.Exporter, d.in, d.stream.viewer.Digest(d.in)}
}

func (m *merger) take(s *stream, r *ipfix.Record) {
	if view.AboutItsFile(r) {
		return
	}
	d := m.domainOf(s, r)
	if !d.decided && r.Template.IsOptions() && m.taken[d.in] && m.undecided < maxUndecided {
		cost := 160 + len(r.Data) + 32*len(r.Values)
		d.waiting, d.bytes, m.undecided = append(d.waiting, r.Clone()), d.bytes+cost, m.undecided+cost
		return
	}
	m.decide(d, r.Header)
	m.pass(d, r)
}

func (m *merger) domainOf(s *stream, r *ipfix.Record) *domain {
	id := r.Header.Domain
	if d := s.merging.last; d != nil && d.in == id {
		return d
	}
	d := s.merging.domains[id]
	switch {
	case d != nil:
	case len(m.taken)+len(m.open) > maxMergedDomains:
		s.damage(fmt.Errorf("the inputs have more than %d domains: domain %d is not kept apart", maxMergedDomains, id))
		d = &domain{stream: s, in: id, out: id, decided: true}
	default:
		if s.merging.domains == nil {
			s.merging.domains = map[uint32]*domain{}
		}
		d = &domain{stream: s, session: r.Session, in: id}
		s.merging.domains[id], m.open = d, append(m.open, d)
	}
	s.merging.last = d
	return d
}

// decide chooses the domain in the output, and passes on what has waited for it.
func (m *merger) decide(d *domain, h ipfix.Header) {
	if d.decided {
		return
	}
	if m.taken == nil {
		m.taken, m.vacant = map[uint32]bool{}, map[kinship]uint32{}
	}
	out, isKin := m.vacant[d.kinship()]
	delete(m.vacant, d.kinship())
	if !isKin {
		for out = d.in; m.taken[out]; m.spare++ {
			out = firstSpareDomain + m.spare
		}
	}
	d.out, d.decided, m.taken[out] = out, true, true
	if len(d.waiting) > 0 {
		h = d.waiting[0].Header
	}
	if addr, err := netip.ParseAddr(d.session.Exporter); err == nil && !isKin {
		b := view.ExporterRecord(d.in, addr)
		about := ipfix.Record{Header: h, Session: d.session}
		m.pass(d, new(about.With(&b.Template, b.Data, nil)))
	}
	for i := range d.waiting {
		m.pass(d, &d.waiting[i])
	}
	d.waiting, m.undecided = nil, m.undecided-d.bytes
}

func (m *merger) pass(d *domain, r *ipfix.Record) {
	if d.out != d.in {
		r = d.move(r)
	}
	m.elements.pass(d.stream, r)
}

// move returns r in its new domain, with the templates of its lists and any field that names the domain.
func (d *domain) move(r *ipfix.Record) *ipfix.Record {
	moved := *r
	if i := r.Template.Index(ipfix.ObservationDomainId); i >= 0 && len(r.Values[i]) == 4 && ipfix.Unsigned(r.Values[i]) == uint64(d.in) {
		moved = r.Clone()
		ipfix.AppendUnsigned(moved.Values[i][:0], uint64(d.out), 4)
	}
	moved.Header.Domain, moved.Moved = d.out, d.out-d.in
	return &moved
}

// endFile lets later files go on in the domains of this one.
func (m *merger) endFile() {
	for _, d := range m.open {
		if !d.decided {
			m.decide(d, ipfix.Header{})
		}
	}
	for _, d := range m.open {
		m.vacant[d.kinship()] = d.out
	}
	m.open = nil
}
