package report

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"fmt"
	"iter"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
)

type rows = iter.Seq2[[]byte, flow.Tally]

// Print writes the report, once. Write errors stay with out.
func (t *Top) Print(out *bufio.Writer) {
	all := t.gather()
	if t.Format != "table" {
		for _, caveat := range t.caveats(all) {
			slog.Warn(caveat)
		}
		t.printRecords(out, all)
		return
	}
	for _, line := range append([]string{t.headline(all)}, t.caveats(all)...) {
		_, _ = out.WriteString(console.Wrap(line, t.Width, 0) + "\n")
	}
	switch {
	case t.Every > 0:
		t.printSeries(out)
	case t.By != nil:
		t.printRanking(out, all, t.titles(), t.tables[groups].Top(t.Rows, t.metric), t.metric, t.cells())
	default:
		t.printOverview(out, all)
	}
}

func (t *Top) headline(all *summary) string {
	line := fmt.Sprintf("%s, %s, %s (%s)", units.Counted(all.total.Records, "flow"), units.Counted(all.total.Packets, "packet"),
		units.Counted(all.total.Octets, "octet"), units.SI(float64(all.total.Octets), "B"))
	if all.mostRate <= 1 {
		return line
	}
	line += ", sampled at "
	if least := max(all.leastRate, 1); least < all.mostRate {
		line += oneIn(least) + " to "
	}
	if t.Scaled {
		return line + oneIn(all.mostRate) + ", and scaled up"
	}
	return line + oneIn(all.mostRate) + ", and not scaled"
}

func (t *Top) caveats(all *summary) (lines []string) {
	if all.uncounted > 0 {
		lines = append(lines, "No packet count is given for "+units.Counted(all.uncounted, "flow")+".")
	}
	if all.overlong > 0 {
		lines = append(lines, "Only the last "+units.Count(group.MaxIntervals)+" intervals get a share of "+units.Counted(all.overlong, "longer flow")+".")
	}
	if all.straddling > 0 {
		lines = append(lines, "This includes all of "+units.Counted(all.straddling, "flow")+" that reached beyond the range; --every takes only the part within.")
	}
	if all.overflows {
		lines = append(lines, "The counts add up to more than 64 bits hold, so the sums are wrong.")
	}
	if t.running.Forgot {
		lines = append(lines, "Over "+units.Count(view.MaxRunning)+" flows with running totals were open at once, so some may be counted twice.")
	}
	var slack flow.Tally
	for i := range t.tables {
		s := t.tables[i].Slack()
		slack = flow.Tally{Records: max(slack.Records, s.Records), Packets: max(slack.Packets, s.Packets), Octets: max(slack.Octets, s.Octets)}
	}
	if slack != (flow.Tally{}) {
		lines = append(lines, fmt.Sprintf("There are too many groups to keep all: each may be short by up to %s, %s and %s, and smaller ones are missing.",
			units.Counted(slack.Records, "flow"), units.Counted(slack.Packets, "packet"), units.Counted(slack.Octets, "octet")))
	}
	return lines
}

func (t *Top) printOverview(out *bufio.Writer, all *summary) {
	all.timeline.print(out, t.Width, t.Zone)
	address := func(key []byte) string { return string(t.by.Style.Append(nil, key, 0)) }
	ranking := func(title string, table int, by group.Metric, name func(key []byte) string) {
		t.printRanking(out, all, []string{title}, t.tables[table].Top(t.Rows, by), by, func(key []byte) []string { return []string{name(key)} })
	}
	ranking("SOURCE", sources, t.metric, address)
	if t.metric != group.Flows {
		ranking("SOURCE OF MOST FLOWS", sources, group.Flows, address)
	}
	ranking("DESTINATION", destinations, t.metric, address)
	ranking("LOWER PORT", ports, t.metric, func(key []byte) string { return fmt.Sprint(ipfix.Unsigned(key[:2]), "/", flow.ProtocolName(key[2])) })
	ranking("PROTOCOL", protocols, t.metric, func(key []byte) string { return flow.ProtocolName(key[0]) })
	ranking("TOP MPLS LABEL", labels, t.metric, func(key []byte) string { return fmt.Sprint(ipfix.Unsigned(key)) })
}

func (t *Top) titles() (titles []string) {
	for i, name := range t.By {
		if short, _ := field.Named(name); short != nil { // NewTop has checked it
			name = strings.ToUpper(t.By[i])
		}
		titles = append(titles, name)
	}
	return titles
}

// values yields each column's Value in a key.
func values(key []byte) iter.Seq2[int, field.Value] {
	return func(yield func(int, field.Value) bool) {
		for column := 0; len(key) > 0; column++ {
			n, size := binary.Uvarint(key)
			if !yield(column, key[size:size+int(n)]) {
				return
			}
			key = key[size+int(n):]
		}
	}
}

func (t *Top) ids() (ids []ipfix.ElementID) {
	for column := range t.By {
		ids = append(ids, t.by.ID(column))
	}
	return ids
}

func (t *Top) cells() func(key []byte) []string {
	ids := t.ids()
	return func(key []byte) (cells []string) {
		for column, value := range values(key) {
			cells = append(cells, cmp.Or(string(t.by.Style.Append(nil, value, ids[column])), "-"))
		}
		return cells
	}
}

func keyColumns(titles []string) (columns []Column) {
	for _, title := range titles {
		columns = append(columns, Column{Title: title, Endpoint: len(titles) == 2 && strings.HasPrefix(titles[0], "SRC") && strings.HasPrefix(titles[1], "DST")})
	}
	return columns
}

// printRanking puts the count that ranks first, with its share.
func (t *Top) printRanking(out *bufio.Writer, all *summary, titles []string, ranked rows, by group.Metric, cells func(key []byte) []string) {
	if len(titles) == 1 {
		titles[0] = fmt.Sprintf("%-21s", titles[0])
	}
	others := slices.DeleteFunc([]group.Metric{group.Octets, group.Packets, group.Flows}, func(m group.Metric) bool { return m == by })
	title := func(m group.Metric, width int) string {
		return fmt.Sprintf("%*s", width, strings.ToUpper(group.MetricNames[m]))
	}
	table := Table{Out: out, Width: t.Width, Columns: append(keyColumns(titles), Column{Title: title(by, 8), Right: true}, Column{Title: "SHARE", Right: true},
		Column{Title: title(others[0], 11), Right: true, Optional: 1}, Column{Title: title(others[1], 7), Right: true, Optional: 2}, Column{Optional: 3})}
	var greatest float64
	for key, tally := range ranked {
		if greatest == 0 {
			greatest = float64(max(by.Of(tally), 1))
			_ = out.WriteByte('\n')
		}
		figure := func(m group.Metric) string {
			if m == group.Octets {
				return units.SI(float64(tally.Octets), "B")
			}
			return units.Count(m.Of(tally))
		}
		n := float64(by.Of(tally))
		table.Add(append(cells(key), figure(by), fmt.Sprintf("%.1f%%", 100*n/float64(max(by.Of(all.total), 1))), figure(others[0]), figure(others[1]), console.Bar(n/greatest, 16))...)
	}
	if greatest > 0 {
		table.Flush()
	}
}

// printRecords writes JSON Lines or CSV.
func (t *Top) printRecords(out *bufio.Writer, all *summary) {
	names, ranked := slices.Concat(t.By, group.MetricNames), rows(func(yield func([]byte, flow.Tally) bool) { yield(nil, all.total) })
	for i, name := range t.By { // a key cannot stand twice
		if slices.Contains(group.MetricNames, name) {
			names[i] = "by_" + name
		}
	}
	if t.Every > 0 {
		names, ranked = append([]string{"time"}, names...), t.series()
	} else if t.By != nil {
		ranked = t.tables[groups].Top(t.Rows, t.metric)
	}
	w, ids := recordWriter{style: &t.by.Style, names: names}, t.ids()
	if t.Format == "csv" {
		_, _ = out.Write(field.AppendTitles(nil, names))
	}
	for key, tally := range ranked {
		w.line, w.column = w.line[:0], 0
		if t.Every > 0 {
			w.put(intervalOf(key).AppendFormat([]byte{byte(ipfix.TypeString)}, time.RFC3339), 0)
			key = key[intervalBytes:]
		}
		for column, value := range values(key) {
			w.put(value, ids[column])
		}
		for by := range group.Metric(len(group.MetricNames)) {
			w.next()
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
	names  []string
	line   []byte
	column int
}

func (w *recordWriter) next() {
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

func (w *recordWriter) put(v field.Value, id ipfix.ElementID) {
	w.next()
	start := len(w.line)
	w.line = w.style.Append(w.line, v, id)
	if !w.style.AsJSON && len(v) > 0 {
		w.line = field.Quote(w.line, start, v.Kind())
	}
}
