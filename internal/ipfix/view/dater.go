package view

import (
	"slices"
	"time"

	"flowprobe/internal/ipfix"
)

// HasRelativeTimes reports whether a template has flow times that count from the exporter's boot or from the export.
func HasRelativeTimes(t *ipfix.Template) bool {
	return slices.ContainsFunc(t.Fields, func(f ipfix.Field) bool {
		return countsFromExport(f) || f.ID == ipfix.FlowStartSysUpTime || f.ID == ipfix.FlowEndSysUpTime
	})
}

// countsFromExport reports whether f gives a time as so long before the export time of its message.
func countsFromExport(f ipfix.Field) bool {
	return f.ID == ipfix.FlowStartDeltaMicroseconds || f.ID == ipfix.FlowEndDeltaMicroseconds
}

// Dater adds absolute times to flow records that have only relative ones. The zero value is ready.
// One goroutine owns it.
type Dater struct {
	// DropExportRelative leaves out the fields that count from the export time, for an output that changes the
	// export time. It must be set before the first call of Date.
	DropExportRelative bool

	dated  ipfix.TemplateCache[*datedTemplates] // nil for a template whose records need no times added
	record ipfix.Record                         // the result of Date
}

// datedTemplates holds the templates that were derived from one input template. The index tells which times were
// added: 1 for the start, 2 for the end and 3 for both.
type datedTemplates [4]*ipfix.Template

// addedTimeLength is the length of a time field that a Dater adds.
const addedTimeLength = 8

// Date returns a copy of r with absolute times appended, which is valid until the next call. It returns r itself if r
// needs none, if its times cannot be worked out or lie before 1970, or if the copy might not fit in a message.
func (d *Dater) Date(r *ipfix.Record, viewOf Lazy) *ipfix.Record {
	templates, found := d.dated.Get(r.Template)
	if !found {
		if !r.Template.IsOptions() && HasRelativeTimes(r.Template) {
			templates = new(datedTemplates)
		}
		d.dated.Put(r.Template, templates)
	}
	if templates == nil {
		return r
	}
	v := viewOf()
	added := v.Has & (HasRelativeStart | HasRelativeEnd)
	start, end := v.StatedTimes()
	if added == 0 || start.Unix() < 0 || end.Unix() < 0 || len(r.Data)+2*addedTimeLength > ipfix.MaxRecord {
		return r
	}
	r.Fill()
	data := d.record.Data[:0]
	for i, f := range r.Template.Fields {
		if !d.DropExportRelative || !countsFromExport(f) {
			data = ipfix.AppendValue(data, f, r.Values[i], false)
		}
	}
	for i, at := range []time.Time{start, end} {
		if added&(HasRelativeStart<<i) != 0 {
			value, _ := precisionOf(r.Template).EncodeTime(at) // the time was checked to be after 1970
			data = append(data, value...)
		}
	}
	template := &templates[added/HasRelativeStart]
	if *template == nil {
		*template = d.withTimes(r.Template, added)
	}
	d.record = r.With(*template, data, d.record.Values)
	return &d.record
}

// precisionOf returns the time type that is as precise as a template's relative times.
func precisionOf(t *ipfix.Template) ipfix.Type {
	if slices.ContainsFunc(t.Fields, countsFromExport) {
		return ipfix.TypeDateTimeMicroseconds
	}
	return ipfix.TypeDateTimeMilliseconds
}

// withTimes returns a copy of t that ends in a field for each added time.
func (d *Dater) withTimes(t *ipfix.Template, added Presence) *ipfix.Template {
	fields := slices.Clone(t.Fields)
	if d.DropExportRelative {
		fields = slices.DeleteFunc(fields, countsFromExport)
	}
	startID, endID := ipfix.FlowStartMilliseconds, ipfix.FlowEndMilliseconds
	if precisionOf(t) == ipfix.TypeDateTimeMicroseconds {
		startID, endID = ipfix.FlowStartMicroseconds, ipfix.FlowEndMicroseconds
	}
	if added&HasRelativeStart != 0 {
		fields = append(fields, ipfix.Field{ID: startID, Length: addedTimeLength})
	}
	if added&HasRelativeEnd != 0 {
		fields = append(fields, ipfix.Field{ID: endID, Length: addedTimeLength})
	}
	return &ipfix.Template{ID: t.ID, Fields: fields}
}
