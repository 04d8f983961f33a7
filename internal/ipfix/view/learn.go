package view

// This file keeps what options records have said about the flows of each domain.

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"net/netip"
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
	entries  int // the entries that were asked for, including those past MaxEntries
}

// domainOptions is what is in force in one observation domain.
type domainOptions struct {
	domain      uint32
	boot        time.Time // of the exporter; uptimes count from it
	exporter    string    // see ExporterRecord
	isOwnMeter  bool      // the head of the file says that the probe metered its flows
	defaultRate float64   // the sampling rate that was given for no sampler in particular
	rates       map[sampler]float64
	// samplersByRate counts, for each kind of sampler, how many have each rate.
	samplersByRate [len(selectorElements)]map[float64]int
	sequences      map[uint64][]uint64 // the selector ids of each selection sequence (RFC 5476, 6.5.1)
	digest         uint64              // a sum of hashes over rates and sequences, so that their order does not matter
}

var (
	// noOptions stands for each domain of which nothing is known. It is never changed.
	noOptions domainOptions
	// seed is for all hashes of this package, which are therefore comparable only within one process.
	seed = maphash.MakeSeed()
)

// learn takes in what an options record says. Its fields have been read into w.scratch.
func (w *Viewer) learn(r *ipfix.Record) {
	v := &w.scratch
	rate, exporter := v.ownRate(), exporterOf(r)
	// An interval of 0 counts too: it ends the sampling.
	givesRate := rate > 0 || v.rateParts[samplingInterval].set || v.rateParts[randomInterval].set
	givesSequence := v.selectors[bySequence].set && v.selectors[bySelector].set
	note := manifest.From(r)
	isHead := note != nil && note.Head != nil
	if !givesRate && !givesSequence && !isHead && v.booted.IsZero() && exporter == "" {
		return
	}
	d := w.addDomain(r.Header.Domain)
	if d == nil {
		return
	}
	d.boot = cmp.Or(v.booted, d.boot)
	d.exporter = cmp.Or(exporter, d.exporter)
	if isHead {
		d.isOwnMeter = note.Head.Meter != nil
	}
	if givesSequence {
		w.setSequence(d, r)
	}
	if givesRate {
		w.learnRate(d, r, rate)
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

// learnRate keeps the rate of an options record for the first sampler that the record names, or else as the default.
func (w *Viewer) learnRate(d *domainOptions, r *ipfix.Record, rate float64) {
	v := &w.scratch
	ids := v.selectors
	ids[byInterface] = optional{uint64(v.Ingress), v.HasAll(HasIngress)}
	// Where the interface is the scope, it counts ahead of the sampler, which may have another rate on each.
	if at := r.Template.Index(ipfix.IngressInterface); at >= 0 && at < r.Template.Scopes {
		ids[bySelector], ids[bySampler] = optional{}, optional{}
	}
	for kind, id := range ids {
		if !id.set {
			continue
		}
		// Records from another format have lost their templates, so a template id there means nothing.
		if kind != byTemplate || !r.Session.IsAssembled() {
			w.setRate(d, sampler{kind, id.n}, rate)
		}
		return
	}
	d.defaultRate = rate
}

func (w *Viewer) setRate(d *domainOptions, s sampler, rate float64) {
	type entry struct {
		sampler
		rate float64
	}
	old, known := d.rates[s]
	if !known && !w.reserveEntry() {
		return
	}
	if d.rates == nil {
		d.rates = map[sampler]float64{}
	}
	if d.samplersByRate[s.kind] == nil {
		d.samplersByRate[s.kind] = map[float64]int{}
	}
	counts := d.samplersByRate[s.kind]
	if known {
		d.digest -= maphash.Comparable(seed, entry{s, old})
		counts[old]--
		if counts[old] == 0 {
			delete(counts, old)
		}
	}
	d.rates[s] = rate
	d.digest += maphash.Comparable(seed, entry{s, rate})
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
