package report

import (
	"bufio"
	"slices"
	"strconv"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
)

// printRecords writes each row as a line of JSON or CSV. Without By and Every, the only row is the total.
func (t *Top) printRecords(out *bufio.Writer, all *summary) {
	names := slices.Concat(t.By, group.MetricNames)
	for i, name := range t.By {
		if slices.Contains(group.MetricNames, name) { // it would clash with the count of that name
			names[i] = "by_" + name
		}
	}
	ranked := rows(func(yield func([]byte, flow.Tally) bool) { yield(nil, all.total) })
	if t.Every > 0 {
		names = append([]string{"time"}, names...)
		ranked = t.series()
	} else if t.By != nil {
		ranked = t.tables[groupTable].Top(t.Rows, t.metric)
	}
	w := recordWriter{style: &t.by.Style, names: names}
	ids := t.elementIDs()
	if t.Format == "csv" {
		_, _ = out.Write(field.AppendTitles(nil, names))
	}
	for key, tally := range ranked {
		w.line, w.column = w.line[:0], 0
		if t.Every > 0 {
			start := intervalOf(key).AppendFormat([]byte{byte(ipfix.TypeString)}, time.RFC3339) // as a field.Value
			w.put(start, 0)
			key = key[intervalBytes:]
		}
		for column, value := range keyValues(key) {
			w.put(value, ids[column])
		}
		for by := range group.Metric(len(group.MetricNames)) {
			w.startColumn()
			w.line = strconv.AppendUint(w.line, by.Of(tally), 10)
		}
		if w.style.AsJSON {
			w.line = append(w.line, '}')
		}
		w.line = append(w.line, '\n')
		if _, err := out.Write(w.line); err != nil {
			return
		}
	}
}

// recordWriter builds a line of JSON or CSV.
type recordWriter struct {
	style  *field.Style
	names  []string // of the columns
	line   []byte
	column int // the next to be written
}

// startColumn appends what precedes the next value: a separator and, in JSON, the key.
func (w *recordWriter) startColumn() {
	switch {
	case w.style.AsJSON && w.column == 0:
		w.line = field.AppendKey(append(w.line, '{'), w.names[0])
	case w.style.AsJSON:
		w.line = field.AppendKey(w.line, w.names[w.column])
	case w.column > 0:
		w.line = append(w.line, ',')
	}
	w.column++
}

// put appends the next column's value. id is the element whose code points name it, or 0.
func (w *recordWriter) put(v field.Value, id ipfix.ElementID) {
	w.startColumn()
	start := len(w.line)
	w.line = w.style.Append(w.line, v, id)
	if !w.style.AsJSON && len(v) > 0 {
		w.line = field.Quote(w.line, start, v.Kind())
	}
}
