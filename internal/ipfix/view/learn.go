package view

// This file keeps what options records have said about the flows of each domain.

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"net/netip"
	"slices"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
)

// MaxEntries is the most domains, samplers and selection sequences, together, that a Viewer knows of.
const MaxEntries = 1 << 17

// maxSequenceLength is the most selectors of a selection sequence that count. Further ones are ignored.
const maxSequenceLength = 8

// sessionOptions is what a Viewer has learnt from the options records of its session.
type sessionOptions struct {
	byDomain map[uint32]*domainOptions
	// bySystem has what holds for all domains of an exporter, by domainOptions.system. It is nil while it is empty.
	bySystem map[system]*samplerTable
	// systemDomain is the domain that has filled bySystem, unless hasSystemDomains says that several have.
	systemDomain     uint32
	hasSystemDomains bool
	entries          int // the entries that were asked for, including those past MaxEntries
}

// domainOptions is what is in force in one observation domain.
type domainOptions struct {
	domain     uint32
	boot       time.Time // of the exporter; uptimes count from it
	exporter   string    // see ExporterRecord
	process    optional  // see IsBoundary
	isOwnMeter bool      // the head of the file says that the probe metered its flows
	samplerTable
}

// samplerTable is what options records have said about the sampling of a domain, or of a whole exporter.
type samplerTable struct {
	hasRates    bool    // some record has given a rate, even if that was 0
	defaultRate float64 // the sampling rate that was given for no sampler in particular
	rates       map[sampler]float64
	// samplersByRate counts, for each kind of sampler, how many have each rate.
	samplersByRate [len(selectorElements)]map[float64]int
	sequences      map[uint64][]uint64 // the selector ids of each selection sequence (RFC 5476, 6.5.1)
	// lacksRate says, of each sampler whose method was described, whether it samples without giving a rate.
	lacksRate     map[sampler]bool
	lackingByKind [byDefault + 1]int // counts those that do
	digest        uint64             // a sum of hashes over the maps' entries, so that their order does not matter
}

// namesSamplers reports whether t has more than a default rate.
func (t *samplerTable) namesSamplers() bool { return t.rates != nil || t.lacksRate != nil }

var (
	// noOptions stands for each domain of which nothing is known. It is never changed.
	noOptions domainOptions
	// seed is for all hashes of this package, which are therefore comparable only within one process.
	seed = maphash.MakeSeed()
)

// learn takes in what an options record says. Its fields have been read into w.scratch.
func (w *Viewer) learn(r *ipfix.Record) {
	v := &w.scratch
	exporter, process := exporterOf(r), processOf(r)
	givesSampler := v.givesRate() || v.describesMethod()
	givesSequence := v.selectors[bySequence].set && v.selectors[bySelector].set
	note := manifest.From(r)
	isHead := note != nil && note.Head != nil
	if !givesSampler && !givesSequence && !isHead && v.booted.IsZero() && exporter == "" && !process.set {
		return
	}
	d := w.addDomain(r.Header.Domain)
	if d == nil {
		return
	}
	d.boot = cmp.Or(v.booted, d.boot)
	d.exporter = cmp.Or(exporter, d.exporter)
	d.process = cmp.Or(process, d.process)
	if isHead {
		d.isOwnMeter = note.Head.Meter != nil
	}
	if givesSequence {
		w.setSequence(d, r)
	}
	if !givesSampler {
		return
	}
	w.learnSampler(&d.samplerTable, r)
	if isOfSystem(r.Template) {
		if shared := w.addSystem(d); shared != nil {
			w.learnSampler(shared, r)
		}
	}
}

// addDomain returns the options of a domain, which it adds if need be. It returns nil if there is no room.
func (w *Viewer) addDomain(domain uint32) *domainOptions {
	if w.learnt == nil {
		w.learnt = &sessionOptions{}
	}
	d := w.learnt.byDomain[domain]
	if d == nil && w.reserveEntry() {
		if w.learnt.byDomain == nil {
			w.learnt.byDomain = map[uint32]*domainOptions{}
		}
		d = &domainOptions{domain: domain}
		w.learnt.byDomain[domain] = d
	}
	return d
}

// reserveEntry counts one more entry, and reports whether it is within MaxEntries.
func (w *Viewer) reserveEntry() bool {
	w.learnt.entries++
	if w.learnt.entries == MaxEntries+1 && w.OnLimit != nil {
		w.OnLimit(fmt.Errorf("more than %d domains and samplers have options: "+
			"the flows of further ones lack their times or rates", MaxEntries))
	}
	return w.learnt.entries <= MaxEntries
}

// hasSystemScope reports whether any options record has described the sampling of a whole exporter.
func (w *Viewer) hasSystemScope() bool { return w.learnt != nil && w.learnt.bySystem != nil }

// sharesSamplersWith reports whether another domain has described samplers of System scope.
func (w *Viewer) sharesSamplersWith(domain uint32) bool {
	return w.hasSystemScope() && (w.learnt.hasSystemDomains || w.learnt.systemDomain != domain)
}

// isOfSystem reports whether the records of an options template hold for all domains of their exporter. Their scope is
// the exporting process, which NetFlow v9 calls System. Cisco often gives that scope no length, and the sampler's id
// then stands in for it.
func isOfSystem(t *ipfix.Template) bool {
	oddSystemScope := ipfix.EnterpriseID(1<<32-2, 1) // see netflow.OddScopes
	if t.Index(ipfix.ObservationDomainId) >= 0 || t.Index(ipfix.TemplateId) >= 0 {
		return false
	}
	return slices.Contains([]ipfix.ElementID{ipfix.ExportingProcessId, oddSystemScope, ipfix.SamplerId}, t.Fields[0].ID)
}

// addSystem returns the samplers of a domain's exporter, which it adds if need be. It returns nil if there is no room.
func (w *Viewer) addSystem(d *domainOptions) *samplerTable {
	w.learnt.hasSystemDomains = w.sharesSamplersWith(d.domain)
	w.learnt.systemDomain = d.domain
	if w.learnt.bySystem[d.system()] == nil && w.reserveEntry() {
		if w.learnt.bySystem == nil {
			w.learnt.bySystem = map[system]*samplerTable{}
		}
		w.learnt.bySystem[d.system()] = new(samplerTable)
	}
	return w.learnt.bySystem[d.system()]
}

// givesRate reports whether an options record has a rate. An interval of 0 counts too: it ends the sampling.
func (v *scratch) givesRate() bool {
	return v.ownRate() > 0 || v.rateParts[samplingInterval].set || v.rateParts[randomInterval].set
}

// learnSampler keeps the rate and the method of an options record for the first sampler that the record names, or else
// as the default.
func (w *Viewer) learnSampler(t *samplerTable, r *ipfix.Record) {
	v := &w.scratch
	ids := v.selectors
	ids[byInterface] = optional{uint64(v.Ingress), v.HasAll(HasIngress)}
	// Where the interface is the scope, it counts ahead of the sampler, which may have another rate on each.
	if at := r.Template.Index(ipfix.IngressInterface); at >= 0 && at < r.Template.Scopes {
		ids[bySelector], ids[bySampler] = optional{}, optional{}
	}
	s := sampler{kind: byDefault}
	if kind := slices.IndexFunc(ids[:], func(id optional) bool { return id.set }); kind >= 0 {
		s = sampler{kind, ids[kind].n}
	}
	// Records from another format have lost their templates, so a template id there means nothing.
	if s.kind == byTemplate && r.Session.IsAssembled() {
		return
	}
	// A sampler has one method, so a new rate ends a method without one. The default stands for any number of them.
	if v.describesMethod() || s.kind != byDefault && t.lacksRate[s] {
		w.setMethod(t, s, v.samplesWithoutRate())
	}
	if !v.givesRate() {
		return
	}
	t.hasRates = true
	if s.kind == byDefault {
		t.defaultRate = v.ownRate()
	} else {
		w.setRate(t, s, v.ownRate())
	}
}

func (w *Viewer) setRate(t *samplerTable, s sampler, rate float64) {
	type entry struct {
		sampler
		rate float64
	}
	old, known := t.rates[s]
	if !known && !w.reserveEntry() {
		return
	}
	if t.rates == nil {
		t.rates = map[sampler]float64{}
	}
	if t.samplersByRate[s.kind] == nil {
		t.samplersByRate[s.kind] = map[float64]int{}
	}
	counts := t.samplersByRate[s.kind]
	if known {
		t.digest -= maphash.Comparable(seed, entry{s, old})
		counts[old]--
		if counts[old] == 0 {
			delete(counts, old)
		}
	}
	t.rates[s] = rate
	t.digest += maphash.Comparable(seed, entry{s, rate})
	counts[rate]++
}

// setSequence keeps the selectorId fields of r as the selection sequence that r names.
func (w *Viewer) setSequence(d *domainOptions, r *ipfix.Record) {
	id := w.scratch.selectors[bySequence].n
	digest := func(selectors []uint64) (sum uint64) {
		for _, selector := range selectors {
			sum += maphash.Comparable(seed, [2]uint64{id, selector})
		}
		return sum
	}
	if d.sequences[id] == nil && !w.reserveEntry() {
		return
	}
	var selectors []uint64
	for i, f := range r.Template.Fields {
		if f.ID == ipfix.SelectorId && len(selectors) < maxSequenceLength {
			selectors = append(selectors, ipfix.Unsigned(r.Values[i]))
		}
	}
	if d.sequences == nil {
		d.sequences = map[uint64][]uint64{}
	}
	d.digest += digest(selectors) - digest(d.sequences[id])
	d.sequences[id] = selectors
}

// Digest returns a hash of the options in force in a domain. It is equal for domains with the same options, also those
// of different Viewers. The boot time counts only to the minute, since it wavers from record to record.
func (w *Viewer) Digest(domain uint32) uint64 {
	type summary struct {
		boot        time.Time
		exporter    string
		defaultRate float64
		rates       uint64
	}
	d := w.optionsOf(domain)
	return maphash.Comparable(seed, summary{d.boot.Truncate(time.Minute), d.exporter, d.defaultRate, d.digest})
}

// ExporterRecord returns an options record that names the exporter of a domain (RFC 7119, 5). It is for a merged
// output, whose session no longer tells who wrote each record.
func ExporterRecord(domain uint32, addr netip.Addr) *ipfix.Builder {
	const templateID = 0xfffd
	id := ipfix.OriginalExporterIPv6Address
	if addr.Is4() {
		id = ipfix.OriginalExporterIPv4Address
	}
	return ipfix.NewBuilder(templateID, 1).Unsigned(ipfix.ObservationDomainId, uint64(domain)).Fixed(id, addr.AsSlice())
}

// exporterOf returns the address in a record that has the fields of an ExporterRecord, and otherwise "".
func exporterOf(r *ipfix.Record) string {
	fields := r.Template.Fields
	if len(fields) != 2 || fields[0].ID != ipfix.ObservationDomainId {
		return ""
	}
	if id := fields[1].ID; id != ipfix.OriginalExporterIPv4Address && id != ipfix.OriginalExporterIPv6Address {
		return ""
	}
	if addr, ok := netip.AddrFromSlice(r.Values[1]); ok {
		return addr.String()
	}
	return ""
}
