package view

import (
	"errors"
	"math"
	"slices"

	"flowprobe/internal/ipfix"
)

// RateKeeper writes a flow's sampling rate into its record, where a reader of a merged output would find another. That
// is so if the user has given the rate, or if the output puts the flow under the System scope of another input, which
// Boundary prevents unless the flow's domain continues that input's.
// The zero value is ready. One goroutine owns it, and gives it all records of the output in order.
type RateKeeper struct {
	output    Viewer                                   // learns from the output's options records
	counts    *Viewer                                  // output, narrowed to the counts
	restated  ipfix.TemplateCache[*[2]*ipfix.Template] // for a whole rate, and for a fraction
	record    ipfix.Record                             // the result of Keep
	unbounded map[string]uint32                        // by exporter, the process whose domains have no boundary record
}

// Keep returns r, or a copy that gives the rate of its view in a field of its own and is valid until the next call.
// input is the Viewer of r's session. With an error, Keep returns r.
func (k *RateKeeper) Keep(r *ipfix.Record, viewOf Lazy, input *Viewer) (*ipfix.Record, error) {
	if r.Template.IsOptions() {
		k.output.View(r)
		return r, nil
	}
	mayDiffer := input.sharesSamplersWith(r.Header.Domain-r.DomainShift) || k.output.sharesSamplersWith(r.Header.Domain)
	if input.Given == nil && !mayDiffer {
		return r, nil
	}
	if k.counts == nil {
		k.counts = k.output.Narrow(Counts)
	}
	v := viewOf()
	isGiven := input.Given.Of(v.Exporter) > 0
	if !isGiven && max(k.counts.View(r).Sampling, 1) == max(v.Sampling, 1) {
		return r, nil
	}
	return k.restate(r, max(v.Sampling, 1))
}

// restate returns a copy of r whose only field of sampling gives rate.
func (k *RateKeeper) restate(r *ipfix.Record, rate float64) (*ipfix.Record, error) {
	templates, found := k.restated.Get(r.Template)
	if !found {
		templates = new([2]*ipfix.Template)
		k.restated.Put(r.Template, templates)
	}
	template, field, value := &templates[0], ipfix.Field{ID: ipfix.SamplingInterval, Length: 4}, uint64(rate)
	if rate != math.Trunc(rate) || rate > math.MaxUint32 {
		template, field = &templates[1], ipfix.Field{ID: ipfix.SamplingProbability, Length: 8}
		value = math.Float64bits(1 / rate)
	}
	if *template == nil {
		others := slices.DeleteFunc(slices.Clone(r.Template.Fields), describesSampling)
		*template = &ipfix.Template{ID: r.Template.ID, Fields: append(others, field)}
	}
	r.Fill()
	data := k.record.Data[:0]
	for i, f := range r.Template.Fields {
		if !describesSampling(f) {
			data = ipfix.AppendValue(data, f, r.Values[i], false)
		}
	}
	data = ipfix.AppendUnsigned(data, value, int(field.Length))
	const longestFieldSpecifier = 8
	if max(len(data), longestFieldSpecifier*len((*template).Fields)) > ipfix.MaxRecord {
		return r, errors.New("a record is too long to take its sampling rate, and is passed on without it")
	}
	k.record = r.With(*template, data, k.record.Values)
	return &k.record, nil
}
