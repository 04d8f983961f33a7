// Package view is the one interpretation of a record that all commands share. Whatever exporter wrote the record, a
// Viewer says when its flow began and ended, who talked, how much, and at what sampling rate. The result is a Flow,
// which is called the record's view. The package also knows which options records a view depends on.
//
// The table in meaning.go gives each element a role. From it, plan.go derives the steps that read the records of one
// template, and fields.go carries them out. What options records have said (learn.go) then completes the times and
// the sampling rate.
package view

import "flowprobe/internal/ipfix"

// Lazy returns the view of a record, which is worked out only if someone asks. The view is valid as long as the record.
type Lazy = func() *Flow

// Parts is a set of things that a view can be narrowed to.
type Parts uint8

// The parts of a Flow.
const (
	Addresses Parts = 1 << iota
	Transport       // the protocol, the ports and the TCP flags
	Counts          // packets, octets and the sampling rate
	Times
	Labels
	Rest // VLANs, tunnels, interfaces, MAC addresses, NAT and events, the exporter and the name
	All  = 1<<iota - 1
)

// Viewer makes views of the records of one session. It learns from the options records, so it must see each of them,
// in order; flow records may be left out. The zero value is ready. One goroutine owns it.
type Viewer struct {
	// OnLimit, which may be nil, is called once if options records are ignored because of MaxEntries.
	OnLimit func(error)
	// Scale multiplies the counts by the sampling rate.
	Scale bool
	// Given, which may be nil, has sampling rates that outrank the records' own.
	Given GivenRates
	// FeedsTotals says that the views go to Totals.Reduce; see HasTotals.
	FeedsTotals bool

	learnt     *sessionOptions // nil until it is needed; shared with the Viewers from Narrow
	omitted    Parts           // the parts that need not be worked out
	plans      ipfix.TemplateCache[*plan]
	lastDomain *domainOptions // the latest result of optionsOf, to spare the map
	scratch    scratch
}

// Narrow returns a Viewer that need work out only some parts, and goes by what w has learnt and will learn. It is only
// for flow records. Another goroutine may use it, as long as w gets no options record meanwhile.
func (w *Viewer) Narrow(parts Parts) *Viewer {
	if w.learnt == nil {
		w.learnt = &sessionOptions{}
	}
	if parts&Transport != 0 { // which protocol number is ICMP depends on the address family
		parts |= Addresses
	}
	return &Viewer{Scale: w.Scale, Given: w.Given, learnt: w.learnt, omitted: All &^ parts}
}

// View returns the view of r, which is valid until the next call and no longer than r. It may fill r.
func (w *Viewer) View(r *ipfix.Record) *Flow {
	p, found := w.plans.Get(r.Template) // inlined, unlike planOf
	if !found {
		p = w.planOf(r.Template)
	}
	v := &w.scratch
	if p.isRare || v.usesRare {
		v.rareFields = rareFields{}
	}
	v.usesRare = p.isRare
	egress := v.Egress[:0]
	v.Flow = Flow{}
	v.Egress = egress
	v.Has = p.has
	if p.parts&(Counts|Transport) != 0 {
		v.counts = [counterSlots]uint64{}
		v.icmp = 0
	}
	v.takeFields(p, r)
	if p.mixesFamilies {
		v.dropOtherFamily()
	}
	if r.Template.IsOptions() {
		w.learn(r)
	}
	if v.section != nil {
		v.openSection(p)
	}
	if p.parts&(Transport|Labels|Rest) != 0 {
		v.completeKey(p)
	}
	if p.parts&(Counts|Times|Rest) != 0 {
		w.complete(p, r)
	}
	return &v.Flow
}

// complete adds to the view what depends on the options in force: the exporter, the times and the counts.
func (w *Viewer) complete(p *plan, r *ipfix.Record) {
	v := &w.scratch
	options := w.optionsOf(r.Header.Domain)
	v.Exporter = options.exporter
	if v.Exporter == "" && r.Session != nil {
		v.Exporter = r.Session.Exporter
	}
	if p.connection != 0 {
		v.identifyConnection(p)
	}
	if p.parts&Times != 0 {
		v.completeTimes(p, options, r.Header.ExportTime)
	}
	if p.parts&Counts != 0 {
		if p.isRare || w.Given != nil || options.namesSamplers() || w.hasSystemScope() {
			w.completeSampling(options, r)
		} else { // the common case is spared a call
			v.Sampling = options.defaultRate
		}
		v.completeCounts(p, w.Scale)
	}
	if p.totals != 0 && v.HasAll(HasTotals) {
		v.identify(p, r)
	}
	// This follows identify, since a false start still tells one flow from another.
	if p.parts&Times != 0 && (p.isRare || !areOrdinary(v.Start.Unix(), v.End.Unix(), int64(r.Header.ExportTime))) {
		v.judgeTimes(options, r.Header.ExportTime)
	}
}

// optionsOf returns what is in force in a domain. The caller must not change the result.
func (w *Viewer) optionsOf(domain uint32) *domainOptions {
	if w.lastDomain == nil || w.lastDomain.domain != domain {
		if w.learnt == nil || w.learnt.byDomain[domain] == nil {
			return &noOptions
		}
		w.lastDomain = w.learnt.byDomain[domain]
	}
	return w.lastDomain
}
