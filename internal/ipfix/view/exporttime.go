package view

import (
	"encoding/binary"
	"slices"
	"time"

	"flowprobe/internal/ipfix"
)

// ImpliedExportTime is the export time of records that were stored without one, as in JSON and IPDR: the latest end of
// a flow so far. The zero value is ready.
type ImpliedExportTime uint32

// Advance takes the end of the next flow into account. It passes over an end that is too late to be true, unless no
// flow so far had a plausible time.
func (t *ImpliedExportTime) Advance(end time.Time) {
	seconds := end.Unix()
	switch {
	case seconds < 0 || seconds >= 1<<32:
	case isPlausibleDate(seconds) == isPlausibleDate(int64(*t)):
		*t = max(*t, ImpliedExportTime(seconds))
	case isPlausibleDate(seconds):
		*t = ImpliedExportTime(seconds)
	}
}

// ExportTimeKeeper keeps the verdict on a flow's times the same in an output that changes export times or has none.
// Where need be, it adds the element maxExportSeconds to a record, by which a Viewer then judges it. The zero value is
// ready. One goroutine owns it.
type ExportTimeKeeper struct {
	extended ipfix.TemplateCache[*ipfix.Template]
	implied  ImpliedExportTime // as a reader of the output works it out
	record   ipfix.Record
}

// Keep returns r, or a copy that is valid until the next call. v is the view of the original record, and exportTime is
// the one that a reader will find with r.
func (k *ExportTimeKeeper) Keep(r *ipfix.Record, v *Flow, exportTime uint32) *ipfix.Record {
	const length = 4 // of the added field
	var witness int64
	switch {
	case v.stated != nil && v.stated.exported != int64(exportTime):
		witness = v.stated.exported
	case v.HasTrueTimes() && AreFalse(v.Start.Unix(), v.End.Unix(), int64(exportTime)):
		witness = min(max(v.End.Unix(), 0), 1<<32-1)
	default:
		return r
	}
	if r.Template.Index(ipfix.MaxExportSeconds) >= 0 || len(r.Data)+length > ipfix.MaxRecord {
		return r
	}
	template, found := k.extended.Get(r.Template)
	if !found {
		fields := append(slices.Clip(r.Template.Fields), ipfix.Field{ID: ipfix.MaxExportSeconds, Length: length})
		template = &ipfix.Template{ID: r.Template.ID, Fields: fields}
		k.extended.Put(r.Template, template)
	}
	data := binary.BigEndian.AppendUint32(append(k.record.Data[:0], r.Data...), uint32(witness))
	k.record = r.With(template, data, k.record.Values)
	return &k.record
}

// KeepImplied is Keep for an output without export times. It must see each flow of the output, in order.
func (k *ExportTimeKeeper) KeepImplied(r *ipfix.Record, v *Flow) *ipfix.Record {
	_, end := v.StatedTimes()
	k.implied.Advance(end)
	return k.Keep(r, v, uint32(k.implied))
}
