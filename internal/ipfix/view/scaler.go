package view

import (
	"slices"

	"flowprobe/internal/ipfix"
)

// Scaler multiplies a record's own counters by its sampling rate. The zero value is ready.
type Scaler struct {
	from, wide *ipfix.Template
	record     ipfix.Record
}

func isCounter(f ipfix.Field) bool { return meanings[f.ID].role == counter && f.Length <= 8 }

// Scale returns r itself, or a copy that is valid until the next call.
func (s *Scaler) Scale(r *ipfix.Record, rate float64) *ipfix.Record {
	if rate <= 1 {
		return r
	}
	if s.from != r.Template {
		s.from, s.wide = r.Template, &ipfix.Template{ID: r.Template.ID, Fields: slices.Clone(r.Template.Fields)}
		for i, f := range s.wide.Fields {
			if isCounter(f) {
				s.wide.Fields[i].Length = 8
			}
		}
	}
	r.Fill()
	data := s.record.Data[:0]
	for i, f := range r.Template.Fields {
		if isCounter(f) {
			data = ipfix.AppendUnsigned(data, Scaled(ipfix.Unsigned(r.Values[i]), rate), 8)
		} else {
			data = ipfix.AppendValue(data, f, r.Values[i], false)
		}
	}
	s.record = r.With(s.wide, data, s.record.Values)
	return &s.record
}
