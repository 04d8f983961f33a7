// Package merge keeps the records of many sessions apart in one output session (RFC 5655, 7.3.7). It moves an
// observation domain whose id is taken, and renames the elements whose type records contradict each other.
// Template ids are left to ipfix.Renumberer.
package merge

import (
	"fmt"
	"net/netip"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

const (
	// firstSpareDomain is where the ids begin for domains whose own id is taken.
	firstSpareDomain = 4_000_000_001
	// maxDomains is the most domains that are kept apart. Further ones keep their ids, and are reported as damage.
	maxDomains = 1 << 18
	// maxWaiting is the memory, in bytes, for the options records that wait for their domain's first flow.
	maxWaiting = 32 << 20
)

// Merger gives each domain of each input a domain in the output. A domain continues that of an earlier file if both
// have the same exporter, id, boot time and sampling rates. Otherwise it keeps its id if no input has had that, and
// gets a spare id if one has.
//
// The zero value is ready. One goroutine owns it, and calls EndFile after each file.
type Merger struct {
	taken        map[uint32]bool   // the ids in the output
	resumable    map[origin]uint32 // the output ids of earlier files' domains, which a later domain may continue
	spareCount   uint32            // the spare ids that were tried
	open         []*domain         // the domains of the current file
	waitingBytes int               // the memory of the records that wait, in all open domains
	elements     elementTable
}

// origin is what two domains must have in common for the later one to continue the earlier one.
type origin struct {
	exporter string
	domain   uint32
	options  uint64 // see view.Viewer.Digest
}

// Input is one session that is merged: a file, or an export in a capture. Its exported fields must be set.
type Input struct {
	// Viewer must have seen each options record of the session before Merger.Take gets that record.
	Viewer *view.Viewer
	// Elements are the user's, which a reader of the output is taken to know as well.
	Elements *ipfix.Model
	// OnRecord gets the session's records as they are in the output. Each is valid during the call.
	OnRecord func(*ipfix.Record)
	// OnDamage is told what could not be kept apart.
	OnDamage func(error)

	domains    map[uint32]*domain // by their ids in the input
	lastDomain *domain
	renamed    map[ipfix.Element]ipfix.Element // the output's elements, by the input's, where they differ
	assembler  ipfix.Session                   // encodes the records that have renamed elements
}

// domain is an observation domain of one input.
type domain struct {
	input    *Input
	session  *ipfix.Session
	inputID  uint32
	outputID uint32 // valid once isAssigned
	// The output id depends on the domain's options, so options records wait until a flow shows that they are complete.
	isAssigned   bool
	waiting      []ipfix.Record
	waitingBytes int
}

func (d *domain) origin() origin {
	return origin{d.session.Exporter, d.inputID, d.input.Viewer.Digest(d.inputID)}
}

// Take passes r to in.OnRecord as the output has it. It drops a record that is true only of its own file.
// It may hold an options record back until the domain's first flow, or until EndFile.
func (m *Merger) Take(in *Input, r *ipfix.Record) {
	if view.AboutItsFile(r) {
		return
	}
	d := m.domainOf(in, r)
	if !d.isAssigned && r.Template.IsOptions() && m.taken[d.inputID] && m.waitingBytes < maxWaiting {
		size := r.CloneSize()
		d.waiting = append(d.waiting, r.Clone())
		d.waitingBytes += size
		m.waitingBytes += size
		return
	}
	m.assign(d, r.Header)
	m.pass(d, r)
}

func (m *Merger) domainOf(in *Input, r *ipfix.Record) *domain {
	id := r.Header.Domain
	if d := in.lastDomain; d != nil && d.inputID == id {
		return d
	}
	d := in.domains[id]
	switch {
	case d != nil:
	case len(m.taken)+len(m.open) > maxDomains:
		in.OnDamage(fmt.Errorf("the inputs have more than %d domains: domain %d is not kept apart", maxDomains, id))
		d = &domain{input: in, inputID: id, outputID: id, isAssigned: true}
	default:
		if in.domains == nil {
			in.domains = map[uint32]*domain{}
		}
		d = &domain{input: in, session: r.Session, inputID: id}
		in.domains[id] = d
		m.open = append(m.open, d)
	}
	in.lastDomain = d
	return d
}

// assign gives d its id in the output, unless it has one, and passes on the records that have waited for it.
// Ahead of them, a new domain gets a record that names its exporter, with the first one's header or else with h.
func (m *Merger) assign(d *domain, h ipfix.Header) {
	if d.isAssigned {
		return
	}
	if m.taken == nil {
		m.taken, m.resumable = map[uint32]bool{}, map[origin]uint32{}
	}
	id, resumes := m.resumable[d.origin()]
	delete(m.resumable, d.origin())
	if !resumes {
		for id = d.inputID; m.taken[id]; m.spareCount++ {
			id = firstSpareDomain + m.spareCount
		}
	}
	m.taken[id] = true
	d.outputID, d.isAssigned = id, true
	if len(d.waiting) > 0 {
		h = d.waiting[0].Header
	}
	if addr, err := netip.ParseAddr(d.session.Exporter); err == nil && !resumes {
		b := view.ExporterRecord(d.inputID, addr)
		empty := ipfix.Record{Header: h, Session: d.session}
		m.pass(d, new(empty.With(&b.Template, b.Data, nil)))
	}
	for i := range d.waiting {
		m.pass(d, &d.waiting[i])
	}
	d.waiting = nil
	m.waitingBytes -= d.waitingBytes
}

// pass gives r to its input's OnRecord, in the output's domain and with the output's elements.
func (m *Merger) pass(d *domain, r *ipfix.Record) {
	if d.outputID != d.inputID {
		r = d.move(r)
	}
	m.elements.pass(d.input, r)
}

// move returns a copy of r in the output's domain. An observationDomainId field that names r's own domain follows.
func (d *domain) move(r *ipfix.Record) *ipfix.Record {
	moved := *r
	i := r.Template.Index(ipfix.ObservationDomainId)
	if i >= 0 && len(r.Values[i]) == 4 && ipfix.Unsigned(r.Values[i]) == uint64(d.inputID) {
		moved = r.Clone()
		ipfix.AppendUnsigned(moved.Values[i][:0], uint64(d.outputID), 4) // overwrites the value in moved.Data
	}
	moved.Header.Domain = d.outputID
	moved.DomainShift = d.outputID - d.inputID
	return &moved
}

// EndFile passes on the records that still wait, and lets later files continue the domains of the current one.
func (m *Merger) EndFile() {
	for _, d := range m.open {
		m.assign(d, ipfix.Header{})
	}
	// This is a loop of its own, so that no domain continues another of the same file.
	for _, d := range m.open {
		m.resumable[d.origin()] = d.outputID
	}
	m.open = nil
}
