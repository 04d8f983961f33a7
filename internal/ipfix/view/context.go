package view

// This file keeps what options records have said about the flows of a domain.

import (
	"cmp"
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
	bySequence
	byTemplate = iota + 3
)

var selectorElements = [...]ipfix.ElementID{
	ipfix.SelectorId, ipfix.SamplerId, ipfix.IngressInterface,
	ipfix.SelectionSequenceId, ipfix.LineCardId, ipfix.MeteringProcessId, ipfix.ObservationPointId, ipfix.TemplateId,
}

type sampler struct {
	kind int
	id   uint64
}

// context is what is in force in one domain.
type context struct {
	domain    uint32
	boot      time.Time
	exporter  string
	general   float64 // the rate that was told for nothing in particular
	rates     map[sampler]float64
	users     [len(selectorElements)]map[float64]int // of each rate
	sequences map[uint64][]uint64                    // the selectors of each (RFC 5476, 6.5.1)
	digest    uint64                                 // of rates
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
func (c *context) rate(v *reading, r *ipfix.Record) float64 {
	if v.wasRare && v.ownRate() > 0 {
		return v.ownRate()
	}
	if len(c.rates) == 0 {
		return c.general
	}
	ids := v.selectors
	ids[byInterface] = optional{uint64(v.Ingress), v.HasAll(HasIngress)}
	ids[byTemplate] = optional{uint64(r.Template.ID), true}
	if selectors := c.sequences[ids[bySequence].n]; ids[bySequence].set && selectors != nil {
		var product float64
		for _, id := range selectors { // a filter has no rate
			if rate := c.rates[sampler{bySelector, id}]; rate > 0 {
				product = cmp.Or(product, 1) * rate
			}
		}
		return product
	}
	// Some exporters number a sampler by one element, and name it by the other.
	if len(c.users[bySelector]) == 0 && !ids[bySampler].set || len(c.users[bySampler]) == 0 && !ids[bySelector].set {
		ids[bySelector] = cmp.Or(ids[bySelector], ids[bySampler])
		ids[bySampler] = ids[bySelector]
	}
	for kind, id := range ids {
		if rate := c.rates[sampler{kind, id.n}]; id.set && rate > 0 {
			v.note(HasTemplateRate, kind == byTemplate)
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

// Digest is equal for two domains, also of two Viewers, that have the same options, but for a boot time that wavers.
func (w *Viewer) Digest(domain uint32) uint64 {
	type summary struct {
		boot     time.Time
		exporter string
		general  float64
		rates    uint64
	}
	c := w.contextOf(domain)
	return maphash.Comparable(seed, summary{c.boot.Truncate(time.Minute), c.exporter, c.general, c.digest})
}
