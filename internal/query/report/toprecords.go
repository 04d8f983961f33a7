package report

import (
	"bufio"
	"slices"
	"strconv"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
)

// printRecords writes each row as a line of JSON or CSV. Without By and Every, the only row is the total.
func (t *Top) printRecords(out *bufio.Writer) {
	names := slices.Concat(t.By, group.MetricNames, t.ColumnNames())
	for i, name := range t.By {
		if slices.Contains(names[len(t.By):], name) { // it would clash with the figure of that name
			names[i] = "by_" + name
		}
	}
	if t.HasIntervals() {
		names = append([]string{"time"}, names...)
	}
	w := recordWriter{style: &t.by.Style, names: names}
	ids := t.elementIDs()
	if t.format == "csv" {
		_, _ = out.Write(field.AppendTitles(nil, names))
	}
	var start field.Value
	for row := range t.result.Rows {
		w.line, w.column = w.line[:0], 0
		if t.HasIntervals() {
			start = row.Start.AppendFormat(append(start[:0], byte(ipfix.TypeString)), time.RFC3339)
			w.put(start, 0)
		}
		for column, value := range row.Values {
			w.put(value, ids[column])
		}
		for by := range group.FirstCell {
			w.startColumn()
			w.line = strconv.AppendUint(w.line, by.Of(row.Tally), 10)
		}
		for i := range t.Columns {
			switch n, ok := t.result.Figure(row, i); {
			case !ok:
				w.put(nil, 0)
			case t.Columns[i].IsTime:
				w.put(instantOf(n), 0)
			default:
				w.startColumn()
				w.line = append(w.line, n.String()...)
			}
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

// instantOf returns the figure of a column of times as a value.
func instantOf(n group.Number) field.Value {
	seconds, nanoseconds := n.Split()
	return field.AppendInstant(nil, time.Unix(int64(seconds), int64(nanoseconds)))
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
