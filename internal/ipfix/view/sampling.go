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
	byDefault  = len(selectorElements) // no sampler in particular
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

// samplerIDs are the samplers that a record names, by their kinds.
type samplerIDs [len(selectorElements)]optional

// takeSampling keeps a field of rateElements, selectorElements or methodElements. A probability is kept as the bits of
// a float64, whatever its size.
func (v *scratch) takeSampling(role role, index uint8, b []byte, n uint64) {
	v.hasSamplingFields = true
	switch {
	case role == selector:
		v.selectors[index] = optional{n, true}
	case role == method:
		v.methods.take(index, n)
	case index == samplingProbability && len(b) == 4:
		v.rateParts[index] = optional{math.Float64bits(float64(math.Float32frombits(uint32(n)))), true}
	default:
		v.rateParts[index] = optional{n, true}
	}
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

// completeSampling sets the sampling rate of a flow, and may set HasTemplateRate and HasUnknownRate. The rate is the
// first of these that exists: the user's; the rate in the flow's own fields; that of a sampler that it names; and a
// general rate. At each step, what the flow's domain has said outranks what has the scope of the whole exporter.
func (w *Viewer) completeSampling(d *domainOptions, r *ipfix.Record) {
	v := &w.scratch
	if w.Given != nil {
		if v.Sampling = w.Given.Of(v.Exporter); v.Sampling > 0 {
			return
		}
	}
	if v.usesRare && v.hasSamplingFields {
		v.setPresence(HasUnknownRate, v.samplesWithoutRate())
		if v.Sampling = v.ownRate(); v.Sampling > 0 {
			return
		}
	}
	own, system := &d.samplerTable, &noOptions.samplerTable
	if w.sharesSamplersWith(r.Header.Domain) {
		system = cmp.Or(w.learnt.bySystem[d.system()], system)
	}
	if own.namesSamplers() || system.namesSamplers() {
		v.lookUpRate(own, system, r)
	} else if v.Sampling = own.defaultRate; !own.hasRates {
		v.Sampling = system.defaultRate
	}
	if v.Sampling == 0 && v.usesRare && v.hasSamplingFields && v.claimsSampling(own, system) {
		v.Has |= HasUnknownRate
	}
}

// lookUpRate finds a flow's rate in the tables of its domain and of its exporter.
func (v *scratch) lookUpRate(own, system *samplerTable, r *ipfix.Record) {
	ids := v.selectors
	ids[byInterface] = optional{uint64(v.Ingress), v.HasAll(HasIngress)}
	ids[byTemplate] = optional{uint64(r.Template.ID), true}
	table := own
	isNamed := v.takeNamedRate(own, &ids)
	if !isNamed {
		isNamed = v.takeNamedRate(system, &ids)
		if isNamed || !own.hasRates {
			table = system
		}
	}
	if !isNamed {
		v.Sampling = table.generalRate(&ids)
	}
	if own.samplesWithoutRate(&ids) || table == system && system.samplesWithoutRate(&ids) {
		v.Has |= HasUnknownRate
	}
}

// aliased returns ids as t knows them, in storage if they differ. Some exporters give a sampler's rate by its
// samplerId and name it in flows by selectorId, or the other way round.
func (t *samplerTable) aliased(ids, storage *samplerIDs) *samplerIDs {
	mayMeanSampler := len(t.samplersByRate[bySelector]) == 0 && !ids[bySampler].set && ids[bySelector].set
	mayMeanSelector := len(t.samplersByRate[bySampler]) == 0 && !ids[bySelector].set && ids[bySampler].set
	if !mayMeanSampler && !mayMeanSelector {
		return ids
	}
	*storage = *ids
	storage[bySelector] = cmp.Or(ids[bySelector], ids[bySampler])
	storage[bySampler] = storage[bySelector]
	return storage
}

// takeNamedRate sets the rate of the flow's selection sequence, or else of a sampler that it names. It reports whether
// t has either.
func (v *scratch) takeNamedRate(t *samplerTable, ids *samplerIDs) bool {
	if len(t.rates) == 0 {
		return false
	}
	if selectors := t.sequences[ids[bySequence].n]; ids[bySequence].set && selectors != nil {
		v.Sampling = t.sequenceRate(selectors)
		return true
	}
	for kind, id := range t.aliased(ids, new(samplerIDs)) {
		if !id.set || len(t.samplersByRate[kind]) == 0 {
			continue
		}
		if v.Sampling = t.rates[sampler{kind, id.n}]; v.Sampling > 0 {
			v.setPresence(HasTemplateRate, kind == byTemplate)
			return true
		}
	}
	return false
}

// generalRate returns the default rate, or else the rate that all samplers of one kind share, if the flow names no
// sampler of that kind.
func (t *samplerTable) generalRate(ids *samplerIDs) float64 {
	for kind, id := range t.aliased(ids, new(samplerIDs)) {
		if t.defaultRate == 0 && !id.set && len(t.samplersByRate[kind]) == 1 {
			for onlyRate := range t.samplersByRate[kind] {
				return onlyRate
			}
		}
	}
	return t.defaultRate
}

// sequenceRate returns the product of the rates of some selectors, or 0 if none has a rate. A filter has none.
func (t *samplerTable) sequenceRate(selectors []uint64) (product float64) {
	for _, id := range selectors {
		if rate := t.rates[sampler{bySelector, id}]; rate > 0 {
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
