package view

// This file finds the sampling that gives no rate: by time, by hash, or of whole flows (RFC 5477 and RFC 7014).

import (
	"hash/maphash"
	"slices"

	"flowprobe/internal/ipfix"
)

// The fields that describe such a method, as indexes into methodElements. Each spacing follows its interval.
const (
	packetTimeInterval = iota
	_
	flowInterval
	_
	flowTimeInterval
	_
	hashRange
	hashDomain
	packetAlgorithm
	flowAlgorithm
)

var methodElements = [...]ipfix.ElementID{
	ipfix.SamplingTimeInterval, ipfix.SamplingTimeSpace,
	ipfix.SamplingFlowInterval, ipfix.SamplingFlowSpacing,
	ipfix.FlowSamplingTimeInterval, ipfix.FlowSamplingTimeSpacing,
	ipfix.HashSelectedRangeMax, ipfix.HashFlowDomain,
	ipfix.SelectorAlgorithm, ipfix.FlowSelectorAlgorithm,
}

// Values that selectorAlgorithm and flowSelectorAlgorithm share.
const (
	countBased    = 1
	nOutOfN       = 3
	probabilistic = 4
	propertyMatch = 5 // a filter: all that it passes is counted
)

// methodFields is what a record has of methodElements. Each set has a bit for each index.
type methodFields struct {
	present, nonZero uint16
	algorithm        uint16 // the last one that is not 0
}

func (m *methodFields) take(index uint8, n uint64) {
	m.present |= 1 << index
	if n != 0 {
		m.nonZero |= 1 << index
		if index >= packetAlgorithm {
			m.algorithm = uint16(n)
		}
	}
}

// skips reports whether an interval and its spacing leave anything out. A spacing of 0 does not.
func (m *methodFields) skips(interval int) bool {
	if spacing := uint16(2) << interval; m.present&spacing != 0 {
		return m.nonZero&spacing != 0
	}
	return m.nonZero&(1<<interval) != 0
}

// samplesWithoutRate reports whether the record's own fields describe sampling that its rate, if it has one, does not
// account for.
func (v *scratch) samplesWithoutRate() bool {
	const intervals = 1<<packetTimeInterval | 1<<flowInterval | 1<<flowTimeInterval
	switch m := &v.methods; {
	case m.nonZero == 0:
		return false
	case m.skips(flowInterval) || m.skips(flowTimeInterval): // flows are sampled after packets
		return true
	case v.ownRate() > 0:
		return false
	case m.skips(packetTimeInterval) || m.nonZero&(1<<hashRange|1<<hashDomain) != 0:
		return true
	case m.nonZero&intervals != 0: // without a spacing
		return false
	}
	// The rate of these algorithms may be in another record.
	return !slices.Contains([]uint16{0, countBased, nOutOfN, probabilistic, propertyMatch}, v.methods.algorithm)
}

// describesMethod reports whether an options record settles if its sampler lacks a rate. An algorithm alone does not,
// if it is one that has a rate.
func (v *scratch) describesMethod() bool {
	const parameters = 1<<packetAlgorithm - 1
	return v.methods.present&parameters != 0 || v.methods.algorithm == propertyMatch || v.samplesWithoutRate() ||
		v.rateParts[packetInterval].n == 1 && v.ownRate() == 0
}

// setMethod notes whether a sampler samples without a rate.
func (w *Viewer) setMethod(t *samplerTable, s sampler, lacksRate bool) {
	lacked, known := t.lacksRate[s]
	if !known && !w.reserveEntry() {
		return
	}
	if t.lacksRate == nil {
		t.lacksRate = map[sampler]bool{}
	}
	t.lacksRate[s] = lacksRate
	switch hash := maphash.Comparable(seed, s); {
	case lacksRate && !lacked:
		t.lackingByKind[s.kind]++
		t.digest += hash
	case lacked && !lacksRate:
		t.lackingByKind[s.kind]--
		t.digest -= hash
	}
}

// samplesWithoutRate reports whether a flow with the given ids has passed a sampler that lacks a rate. If it names no
// sampler of a kind, it may have passed any.
func (t *samplerTable) samplesWithoutRate(ids *samplerIDs) bool {
	if t.lackingByKind == [len(t.lackingByKind)]int{} {
		return false
	}
	if selectors := t.sequences[ids[bySequence].n]; ids[bySequence].set && selectors != nil {
		lacksRate := func(id uint64) bool { return t.lacksRate[sampler{bySelector, id}] }
		return t.lackingByKind[byDefault] > 0 || slices.ContainsFunc(selectors, lacksRate)
	}
	for kind, id := range ids {
		if t.lackingByKind[kind] > 0 && (!id.set || t.lacksRate[sampler{kind, id.n}]) {
			return true
		}
	}
	return t.lackingByKind[byDefault] > 0
}

// describes reports whether an options record has described the selector or sampler with an id.
func (t *samplerTable) describes(id uint64) bool {
	return slices.ContainsFunc([]sampler{{bySelector, id}, {bySampler, id}}, func(s sampler) bool {
		_, hasRate := t.rates[s]
		_, hasMethod := t.lacksRate[s]
		return hasRate || hasMethod
	})
}

// claimsSampling reports whether a flow without a rate was sampled all the same: it names a sampler that no options
// record has described, or an algorithm that needs a rate. Exporters give the id 0 to flows that are not sampled.
func (v *scratch) claimsSampling(own, system *samplerTable) bool {
	if id := max(v.selectors[bySelector].n, v.selectors[bySampler].n); id != 0 {
		return !own.describes(id) && !system.describes(id)
	}
	return v.methods.algorithm != 0 && !v.describesMethod()
}
