package view

import (
	"cmp"
	"fmt"
	"hash/maphash"

	"flowprobe/internal/ipfix"
)

// learn takes in what an options record says. Its fields have been read.
func (w *Viewer) learn(r *ipfix.Record) {
	rate, exporter := w.ownRate(), exporterOf(r)
	tellsRate := rate > 0 || w.rateParts[interval].set || w.rateParts[randomInterval].set
	isSequence := w.selectors[bySequence].set && w.selectors[bySelector].set
	if !tellsRate && !isSequence && w.booted.IsZero() && exporter == "" {
		return
	}
	if w.options == nil {
		w.options = &options{}
	}
	c := w.contexts[r.Header.Domain]
	if c == nil {
		if !w.hasRoom() {
			return
		}
		if w.contexts == nil {
			w.contexts = map[uint32]*context{}
		}
		c = &context{domain: r.Header.Domain}
		w.contexts[r.Header.Domain] = c
	}
	c.boot, c.exporter = cmp.Or(w.booted, c.boot), cmp.Or(exporter, c.exporter)
	if isSequence {
		w.setSequence(c, r)
	}
	if !tellsRate {
		return
	}
	ids := w.selectors
	ids[byInterface] = optional{uint64(w.Ingress), w.HasAll(HasIngress)}
	if at := r.Template.Index(ipfix.IngressInterface); at >= 0 && at < r.Template.Scopes { // one sampler may have a rate for each
		ids[bySelector], ids[bySampler] = optional{}, optional{}
	}
	for kind, id := range ids {
		if id.set && kind == byTemplate && r.Session.IsAssembled() { // the id means nothing any more
			return
		} else if id.set {
			w.setRate(c, sampler{kind, id.n}, rate)
			return
		}
	}
	c.general = rate
}

// maxSequence is how many selectors of a sequence count.
const maxSequence = 8

func (w *Viewer) setSequence(c *context, r *ipfix.Record) {
	id := w.selectors[bySequence].n
	digest := func(selectors []uint64) (sum uint64) {
		for _, selector := range selectors {
			sum += maphash.Comparable(seed, [2]uint64{id, selector})
		}
		return sum
	}
	if c.sequences[id] == nil && !w.hasRoom() {
		return
	}
	var selectors []uint64
	for i, f := range r.Template.Fields {
		if f.ID == ipfix.SelectorId && len(selectors) < maxSequence {
			selectors = append(selectors, ipfix.Unsigned(r.Values[i]))
		}
	}
	if c.sequences == nil {
		c.sequences = map[uint64][]uint64{}
	}
	c.digest += digest(selectors) - digest(c.sequences[id])
	c.sequences[id] = selectors
}

func (w *Viewer) hasRoom() bool {
	w.entries++
	if w.entries == MaxEntries+1 && w.OnLimit != nil {
		w.OnLimit(fmt.Errorf("more than %d domains and samplers have options: the flows of further ones lack their times or rates", MaxEntries))
	}
	return w.entries <= MaxEntries
}

func (w *Viewer) setRate(c *context, s sampler, rate float64) {
	type entry struct {
		sampler
		rate float64
	}
	old, known := c.rates[s]
	if !known && !w.hasRoom() {
		return
	}
	if c.rates == nil {
		c.rates = map[sampler]float64{}
	}
	if c.users[s.kind] == nil {
		c.users[s.kind] = map[float64]int{}
	}
	users := c.users[s.kind]
	if known {
		c.digest -= maphash.Comparable(seed, entry{s, old})
		users[old]--
		if users[old] == 0 {
			delete(users, old)
		}
	}
	c.rates[s] = rate
	c.digest += maphash.Comparable(seed, entry{s, rate})
	users[rate]++
}
