package view

// This file works out a flow's sampling rate.

import (
	"cmp"
	"math"

	"flowprobe/internal/ipfix"
)

// The values that a sampling rate can be worked out from, as indexes into rateElements.
const (
	samplingSize = iota
	samplingPopulation
	packetInterval
	packetSpace
	randomInterval
	samplingInterval
	samplingProbability
)

var rateElements = [...]ipfix.ElementID{
	ipfix.SamplingSize, ipfix.SamplingPopulation, ipfix.SamplingPacketInterval, ipfix.SamplingPacketSpace,
	ipfix.SamplerRandomInterval, ipfix.SamplingInterval, ipfix.SamplingProbability,
}

// The kinds of id that a rate may be given for, as indexes into selectorElements. An earlier kind takes precedence.
// The kinds that the code never singles out have no name.
const (
	bySelector = iota
	bySampler
	byInterface
	bySequence
	byTemplate = len(selectorElements) - 1
)

var selectorElements = [...]ipfix.ElementID{
	ipfix.SelectorId, ipfix.SamplerId, ipfix.IngressInterface, ipfix.SelectionSequenceId,
	ipfix.LineCardId, ipfix.MeteringProcessId, ipfix.ObservationPointId, ipfix.TemplateId,
}

// sampler is anything that an options record can give a rate for.
type sampler struct {
	kind int // an index into selectorElements
	id   uint64
}

// takeRatePart keeps a field of rateElements. A probability is kept as the bits of a float64, whatever its size.
func (v *scratch) takeRatePart(part uint8, b []byte, n uint64) {
	if part == samplingProbability && len(b) == 4 {
		n = math.Float64bits(float64(math.Float32frombits(uint32(n))))
	}
	v.rateParts[part] = optional{n, true}
}

// ownRate returns the rate that the record's own fields give, or 0.
func (v *scratch) ownRate() float64 {
	part := func(i int) float64 { return float64(v.rateParts[i].n) }
	probability := math.Float64frombits(v.rateParts[samplingProbability].n)
	switch {
	case part(samplingSize) > 0 && part(samplingPopulation) >= part(samplingSize):
		return part(samplingPopulation) / part(samplingSize)
	case part(packetInterval) > 0 && v.rateParts[packetSpace].set:
		return (part(packetInterval) + part(packetSpace)) / part(packetInterval)
	case part(randomInterval)+part(samplingInterval) > 0:
		return cmp.Or(part(randomInterval), part(samplingInterval))
	case probability > 1e-18 && probability <= 1:
		return math.Round(1000/probability) / 1000 // a float holds most probabilities only roughly
	case part(packetInterval) > 1: // without samplingPacketSpace, exporters mean it as samplingInterval
		return part(packetInterval)
	}
	return 0
}

// rateOf returns the sampling rate of a flow, or 0. It is the first of these that exists: the rate in the flow's own
// fields; that of its selection sequence; that of a sampler that it names; the domain's default; and the rate that
// all samplers of one kind share, if the flow names no sampler of that kind. It may set HasTemplateRate in v.
func (d *domainOptions) rateOf(v *scratch, r *ipfix.Record) float64 {
	if v.usesRare && v.ownRate() > 0 {
		return v.ownRate()
	}
	if len(d.rates) == 0 {
		return d.defaultRate
	}
	ids := v.selectors
	ids[byInterface] = optional{uint64(v.Ingress), v.HasAll(HasIngress)}
	ids[byTemplate] = optional{uint64(r.Template.ID), true}
	if selectors := d.sequences[ids[bySequence].n]; ids[bySequence].set && selectors != nil {
		return d.sequenceRate(selectors)
	}
	// Some exporters give a sampler's rate by its samplerId and name it in flows by selectorId, or the other way round.
	mayMeanSampler := len(d.samplersByRate[bySelector]) == 0 && !ids[bySampler].set
	mayMeanSelector := len(d.samplersByRate[bySampler]) == 0 && !ids[bySelector].set
	if mayMeanSampler || mayMeanSelector {
		ids[bySelector] = cmp.Or(ids[bySelector], ids[bySampler])
		ids[bySampler] = ids[bySelector]
	}
	for kind, id := range ids {
		if rate := d.rates[sampler{kind, id.n}]; id.set && rate > 0 {
			v.setPresence(HasTemplateRate, kind == byTemplate)
			return rate
		}
	}
	for kind, id := range ids {
		if d.defaultRate == 0 && !id.set && len(d.samplersByRate[kind]) == 1 {
			for onlyRate := range d.samplersByRate[kind] {
				return onlyRate
			}
		}
	}
	return d.defaultRate
}

// sequenceRate returns the product of the rates of some selectors, or 0 if none has a rate. A filter has none.
func (d *domainOptions) sequenceRate(selectors []uint64) (product float64) {
	for _, id := range selectors {
		if rate := d.rates[sampler{bySelector, id}]; rate > 0 {
			product = cmp.Or(product, 1) * rate
		}
	}
	return product
}

// Scaled returns a count times a sampling rate, rounded, and math.MaxUint64 if that overflows.
// A rate of 1 or less leaves the count as it is.
func Scaled(n uint64, rate float64) uint64 {
	if rate <= 1 {
		return n
	}
	scaled := math.Round(float64(n) * rate)
	if scaled >= math.MaxUint64 {
		return math.MaxUint64
	}
	if rate != math.Trunc(rate) {
		return uint64(scaled)
	}
	return n * uint64(rate) // exact, even where a float64 is not
}
