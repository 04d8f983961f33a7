package view

import (
	"slices"

	"flowprobe/internal/ipfix"
)

// Scaler multiplies the counter fields of a record by its sampling rate. The zero value is ready.
// One goroutine owns it.
type Scaler struct {
	widened ipfix.TemplateCache[*ipfix.Template] // each input template, with counters of 8 octets
	record  ipfix.Record                         // the result of Scale
}

func isCounter(f ipfix.Field) bool { return meanings[f.ID].role == counter && f.Length <= 8 }

// Scale returns a copy of r with its counters scaled, which is valid until the next call.
// It returns r itself if the rate is 1 or less.
func (s *Scaler) Scale(r *ipfix.Record, rate float64) *ipfix.Record {
	if rate <= 1 {
		return r
	}
	template, found := s.widened.Get(r.Template)
	if !found {
		template = widenCounters(r.Template)
		s.widened.Put(r.Template, template)
	}
	r.Fill()
	data := s.record.Data[:0]
	for i, f := range r.Template.Fields {
		if isCounter(f) {
			count := ipfix.Unsigned(r.Values[i])
			data = ipfix.AppendUnsigned(data, Scaled(count, rate), 8)
		} else {
			data = ipfix.AppendValue(data, f, r.Values[i], false)
		}
	}
	s.record = r.With(template, data, s.record.Values)
	return &s.record
}

// widenCounters returns a copy of t whose counters have their full size, since a scaled count may need it.
func widenCounters(t *ipfix.Template) *ipfix.Template {
	wide := &ipfix.Template{ID: t.ID, Fields: slices.Clone(t.Fields)}
	for i, f := range wide.Fields {
		if isCounter(f) {
			wide.Fields[i].Length = 8
		}
	}
	return wide
}
