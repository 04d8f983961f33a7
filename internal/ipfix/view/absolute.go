package view

import (
	"slices"
	"time"

	"flowprobe/internal/ipfix"
)

// HasRelativeTimes reports whether a template's times count from a boot or an export.
func HasRelativeTimes(t *ipfix.Template) bool {
	return slices.ContainsFunc(t.Fields, func(f ipfix.Field) bool {
		return isAgo(f) || f.ID == ipfix.FlowStartSysUpTime || f.ID == ipfix.FlowEndSysUpTime
	})
}

func isAgo(f ipfix.Field) bool {
	return f.ID == ipfix.FlowStartDeltaMicroseconds || f.ID == ipfix.FlowEndDeltaMicroseconds
}

// Dater adds absolute times to records that have only relative ones. The zero value is ready.
type Dater struct {
	// DropAgo leaves out the times that count from the export, for when that is moved.
	DropAgo bool

	plain     [2]*ipfix.Template // the latest that need none
	templates map[datedKey]*ipfix.Template
	record    ipfix.Record
}

type datedKey struct {
	*ipfix.Template
	added Presence
}

// Date returns r itself, or a copy with times that is valid until the next call.
func (d *Dater) Date(r *ipfix.Record, viewOf Lazy) *ipfix.Record {
	if r.Template == d.plain[0] || r.Template == d.plain[1] {
		return r
	} else if r.Template.IsOptions() || !HasRelativeTimes(r.Template) {
		d.plain = [2]*ipfix.Template{r.Template, d.plain[0]}
		return r
	}
	v := viewOf()
	key := datedKey{r.Template, v.Has & (HasRelativeStart | HasRelativeEnd)}
	if key.added == 0 || v.Start.Unix() < 0 || v.End.Unix() < 0 || len(r.Data)+16 > ipfix.MaxRecord {
		return r
	}
	r.Fill()
	t, data := d.template(key), d.record.Data[:0]
	for i, f := range r.Template.Fields {
		if !d.DropAgo || !isAgo(f) {
			data = ipfix.AppendValue(data, f, r.Values[i], false)
		}
	}
	for i, at := range []time.Time{v.Start, v.End} {
		if key.added&(HasRelativeStart<<i) != 0 {
			value, _ := precisionOf(r.Template).EncodeTime(at) // it is after 1970
			data = append(data, value...)
		}
	}
	d.record = r.With(t, data, d.record.Values)
	return &d.record
}

func precisionOf(t *ipfix.Template) ipfix.Type {
	if slices.ContainsFunc(t.Fields, isAgo) {
		return ipfix.TypeDateTimeMicroseconds
	}
	return ipfix.TypeDateTimeMilliseconds
}

func (d *Dater) template(key datedKey) *ipfix.Template {
	if t := d.templates[key]; t != nil {
		return t
	}
	if d.templates == nil || len(d.templates) > maxLayouts {
		d.templates = map[datedKey]*ipfix.Template{}
	}
	t := &ipfix.Template{ID: key.ID, Fields: slices.Clone(key.Fields)}
	if d.DropAgo {
		t.Fields = slices.DeleteFunc(t.Fields, isAgo)
	}
	first := ipfix.FlowStartSeconds + 2*ipfix.ElementID(precisionOf(key.Template)-ipfix.TypeDateTimeSeconds)
	for i := range ipfix.ElementID(2) {
		if key.added&(HasRelativeStart<<i) != 0 {
			t.Fields = append(t.Fields, ipfix.Field{ID: first + i, Length: 8})
		}
	}
	d.templates[key] = t
	return t
}
