package view

// This file keeps what options records have said about the flows of a domain.

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"math"
	"net/netip"
	"time"

	"flowprobe/internal/ipfix"
)

// MaxEntries is the most domains and samplers, together, that a Viewer knows of.
const MaxEntries = 1 << 17

// The parts of a sampling rate, in the order of rateElements.
const (
	size = iota
	population
	packetInterval
	packetSpace
	randomInterval
	interval
	probability
)

var rateElements = [...]ipfix.ElementID{
	ipfix.SamplingSize, ipfix.SamplingPopulation, ipfix.SamplingPacketInterval, ipfix.SamplingPacketSpace,
	ipfix.SamplerRandomInterval, ipfix.SamplingInterval, ipfix.SamplingProbability,
}

// What a rate may be told for, in the order of selectorElements. The first that a record has counts.
const (
	bySelector = iota
	bySampler
	byInterface
	byTemplate = iota + 3
)

var selectorElements = [...]ipfix.ElementID{
	ipfix.SelectorId, ipfix.SamplerId, ipfix.IngressInterface, ipfix.LineCardId, ipfix.MeteringProcessId, ipfix.ObservationPointId, ipfix.TemplateId,
}

type sampler struct {
	kind int
	id   uint64
}

// context is what is in force in one domain.
type context struct {
	boot     time.Time
	exporter string
	general  float64 // the rate that was told for nothing in particular
	rates    map[sampler]float64
	users    [len(selectorElements)]map[float64]int // of each rate
	digest   uint64                                 // of rates
}

var (
	noContext context
	seed      = maphash.MakeSeed()
)

func (v *reading) takeRatePart(part uint8, b []byte, n uint64) {
	if part == probability && len(b) == 4 {
		n = math.Float64bits(float64(math.Float32frombits(uint32(n))))
	}
	v.rateParts[part] = optional{n, true}
}

// ownRate returns the rate that a record states, or 0.
func (v *reading) ownRate() float64 {
	part := func(i int) float64 { return float64(v.rateParts[i].n) }
	switch chance := math.Float64frombits(v.rateParts[probability].n); {
	case part(size) > 0 && part(population) >= part(size):
		return part(population) / part(size)
	case part(packetInterval) > 0 && v.rateParts[packetSpace].set:
		return (part(packetInterval) + part(packetSpace)) / part(packetInterval)
	case part(randomInterval)+part(interval) > 0:
		return cmp.Or(part(randomInterval), part(interval))
	case chance > 1e-18 && chance <= 1:
		return math.Round(1000/chance) / 1000
	case part(packetInterval) > 1: // without its space, it is meant as element 34 is
		return part(packetInterval)
	}
	return 0
}

// rate returns that of a flow: its own, its sampler's, its domain's, or else
// the one that all the samplers have among which it doesn't choose.
func (c *context) rate(v *reading) float64 {
	if v.rateParts != [len(rateElements)]optional{} && v.ownRate() > 0 {
		return v.ownRate()
	}
	if len(c.rates) == 0 {
		return c.general
	}
	ids := v.selectors
	ids[byTemplate] = optional{} // no id outlasts a conversion
	// Some exporters number a sampler by one element, and name it by the other.
	if len(c.users[bySelector]) == 0 && !ids[bySampler].set || len(c.users[bySampler]) == 0 && !ids[bySelector].set {
		ids[bySelector] = cmp.Or(ids[bySelector], ids[bySampler])
		ids[bySampler] = ids[bySelector]
	}
	for kind, id := range ids {
		if rate := c.rates[sampler{kind, id.n}]; id.set && rate > 0 {
			return rate
		}
	}
	for kind, id := range ids {
		if c.general == 0 && !id.set && len(c.users[kind]) == 1 {
			for rate := range c.users[kind] {
				return rate
			}
		}
	}
	return c.general
}

// learn takes in what an options record says. Its fields have been read.
func (w *Viewer) learn(r *ipfix.Record) {
	rate, exporter := w.ownRate(), exporterOf(r)
	tellsRate := rate > 0 || w.rateParts[interval].set || w.rateParts[randomInterval].set
	if !tellsRate && w.times[boot].IsZero() && exporter == "" {
		return
	}
	c := w.contexts[r.Header.Domain]
	if c == nil {
		if !w.hasRoom() {
			return
		}
		if w.contexts == nil {
			w.contexts = map[uint32]*context{}
		}
		c = &context{}
		w.contexts[r.Header.Domain] = c
	}
	c.boot, c.exporter = cmp.Or(w.times[boot], c.boot), cmp.Or(exporter, c.exporter)
	if !tellsRate {
		return
	}
	for kind, id := range w.selectors {
		if id.set {
			w.setRate(c, sampler{kind, id.n}, rate)
			return
		}
	}
	c.general = rate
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

// exporterOf returns the address in a record that ExporterRecord made.
func exporterOf(r *ipfix.Record) string {
	fields := r.Template.Fields
	if len(fields) != 2 || fields[0].ID != ipfix.ObservationDomainId || fields[1].ID != ipfix.OriginalExporterIPv4Address && fields[1].ID != ipfix.OriginalExporterIPv6Address {
		return ""
	}
	if addr, ok := netip.AddrFromSlice(r.Values[1]); ok {
		return addr.String()
	}
	return ""
}

// ExporterRecord says whose a domain is, where its session no longer tells (RFC 7119, 5).
func ExporterRecord(domain uint32, addr netip.Addr) *ipfix.Builder {
	const templateID = 0xfffd
	id := ipfix.OriginalExporterIPv6Address
	if addr.Is4() {
		id = ipfix.OriginalExporterIPv4Address
	}
	return ipfix.NewBuilder(templateID, 1).Unsigned(ipfix.ObservationDomainId, uint64(domain)).Fixed(id, addr.AsSlice())
}

// Digest is equal for two domains, also of two Viewers, whose options give any flow the same reading.
func (w *Viewer) Digest(domain uint32) uint64 {
	type summary struct {
		boot     time.Time
		exporter string
		general  float64
		rates    uint64
	}
	c := cmp.Or(w.contexts[domain], &noContext)
	return maphash.Comparable(seed, summary{c.boot, c.exporter, c.general, c.digest})
}
