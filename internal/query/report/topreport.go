package report

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"fmt"
	"iter"
	"log/slog"
	"slices"
	"strings"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
)

// rows yields the keys of a table with their sums, in the order of printing.
type rows = iter.Seq2[[]byte, flow.Tally]

// Print writes the report. Call it once, when the workers are idle. With JSON or CSV, the caveats are logged as
// warnings. Write errors are left for out.Flush to report.
func (t *Top) Print(out *bufio.Writer) {
	all := t.finish()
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
		t.printRanking(out, all, t.titles(), t.tables[groupTable].Top(t.Rows, t.metric), t.metric, t.keyFormatter())
	default:
		t.printOverview(out, all)
	}
}

// headline returns the first line of a table: the totals, and the sampling rates if any flow was sampled.
func (t *Top) headline(all *summary) string {
	total := all.total
	line := fmt.Sprintf("%s, %s, %s (%s)", units.Counted(total.Records, "flow"), units.Counted(total.Packets, "packet"),
		units.Counted(total.Octets, "octet"), units.SI(float64(total.Octets), "B"))
	if all.maxSampling <= 1 {
		return line
	}
	line += ", sampled at "
	if least := max(all.minSampling, 1); least < all.maxSampling {
		line += oneIn(least) + " to "
	}
	if t.Scaled {
		return line + oneIn(all.maxSampling) + ", and scaled up"
	}
	return line + oneIn(all.maxSampling) + ", and not scaled"
}

// caveats returns a sentence for each reason why the sums may not be what the reader expects.
func (t *Top) caveats(all *summary) (lines []string) {
	add := func(parts ...string) { lines = append(lines, strings.Join(parts, "")) }
	if all.uncounted > 0 {
		add("No packet count is given for ", units.Counted(all.uncounted, "flow"), ".")
	}
	if all.overlong > 0 {
		add("Only the last ", units.Count(group.MaxIntervals), " intervals get a share of ",
			units.Counted(all.overlong, "longer flow"), ".")
	}
	if all.straddling > 0 {
		add("This includes all of ", units.Counted(all.straddling, "flow"),
			" that reached beyond the range; --every takes only the part within.")
	}
	if all.overflows {
		add("The counts add up to more than 64 bits hold, so the sums are wrong.")
	}
	if t.runningTotals.Overflowed {
		add("Over ", units.Count(view.MaxRunning),
			" flows with running totals were open at once, so some may be counted twice.")
	}
	if most := t.maxUndercount(); most != (flow.Tally{}) {
		add("There are too many groups to keep all: each may be short by up to ",
			units.Counted(most.Records, "flow"), ", ", units.Counted(most.Packets, "packet"), " and ",
			units.Counted(most.Octets, "octet"), ", and smaller ones are missing.")
	}
	return lines
}

// maxUndercount returns the most that any sum in any table may be short by.
func (t *Top) maxUndercount() (most flow.Tally) {
	for i := range t.tables {
		undercount := t.tables[i].MaxUndercount()
		most.Records = max(most.Records, undercount.Records)
		most.Packets = max(most.Packets, undercount.Packets)
		most.Octets = max(most.Octets, undercount.Octets)
	}
	return most
}

// printOverview prints the chart, and a ranking for each of the overview's tables that has any rows.
func (t *Top) printOverview(out *bufio.Writer, all *summary) {
	all.timeline.print(out, t.Width, t.Zone)
	ranking := func(title string, table int, by group.Metric, name func(key []byte) string) {
		cells := func(key []byte) []string { return []string{name(key)} }
		t.printRanking(out, all, []string{title}, t.tables[table].Top(t.Rows, by), by, cells)
	}
	address := func(key []byte) string { return string(t.by.Style.Append(nil, key, 0)) }
	port := func(key []byte) string { return fmt.Sprint(ipfix.Unsigned(key[:2]), "/", flow.ProtocolName(key[2])) }
	protocol := func(key []byte) string { return flow.ProtocolName(key[0]) }
	label := func(key []byte) string { return fmt.Sprint(ipfix.Unsigned(key)) }

	ranking("SOURCE", sourceTable, t.metric, address)
	if t.metric != group.Flows {
		ranking("SOURCE OF MOST FLOWS", sourceTable, group.Flows, address)
	}
	ranking("DESTINATION", destinationTable, t.metric, address)
	ranking("LOWER PORT", portTable, t.metric, port)
	ranking("PROTOCOL", protocolTable, t.metric, protocol)
	ranking("TOP MPLS LABEL", labelTable, t.metric, label)
}

// titles returns the column titles for By. Short fields are in upper case, and elements keep their spelling.
func (t *Top) titles() (titles []string) {
	for i, name := range t.By {
		if short, _ := field.Named(name); short != nil { // NewTop has checked the name
			name = strings.ToUpper(t.By[i])
		}
		titles = append(titles, name)
	}
	return titles
}

// keyValues yields the index and value of each field in a key that topWorker.appendKey made. The caller first
// removes any interval from the key.
func keyValues(key []byte) iter.Seq2[int, field.Value] {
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

// elementIDs returns, for each field of By, the element whose code points name its values.
func (t *Top) elementIDs() (ids []ipfix.ElementID) {
	for column := range t.By {
		ids = append(ids, t.by.ID(column))
	}
	return ids
}

// keyFormatter returns a function that turns a key of groupTable, without its interval, into a table's cells.
func (t *Top) keyFormatter() func(key []byte) []string {
	ids := t.elementIDs()
	return func(key []byte) (cells []string) {
		for column, value := range keyValues(key) {
			cells = append(cells, cmp.Or(string(t.by.Style.Append(nil, value, ids[column])), "-"))
		}
		return cells
	}
}

// keyColumns returns the columns for a key's fields. A source followed by a destination is a pair of endpoints.
func keyColumns(titles []string) (columns []Column) {
	arePair := len(titles) == 2 && strings.HasPrefix(titles[0], "SRC") && strings.HasPrefix(titles[1], "DST")
	for _, title := range titles {
		columns = append(columns, Column{Title: title, Endpoint: arePair})
	}
	return columns
}

// printRanking prints a table of ranked rows, or nothing if there are none. After the key's cells come the count
// that ranks the rows, its share of the total, the other two counts and a bar.
func (t *Top) printRanking(
	out *bufio.Writer, all *summary, titles []string, ranked rows, by group.Metric, cells func(key []byte) []string,
) {
	// The titles are padded so that the overview's rankings line up with each other.
	if len(titles) == 1 {
		titles[0] = fmt.Sprintf("%-21s", titles[0])
	}
	title := func(m group.Metric, width int) string {
		return fmt.Sprintf("%*s", width, strings.ToUpper(group.MetricNames[m]))
	}
	metrics := []group.Metric{group.Octets, group.Packets, group.Flows}
	others := slices.DeleteFunc(metrics, func(m group.Metric) bool { return m == by })
	columns := append(keyColumns(titles),
		Column{Title: title(by, 8), Right: true},
		Column{Title: "SHARE", Right: true},
		Column{Title: title(others[0], 11), Right: true, Optional: 1},
		Column{Title: title(others[1], 7), Right: true, Optional: 2},
		Column{Optional: 3}, // the bar
	)
	table := Table{Out: out, Width: t.Width, Columns: columns}
	total := float64(max(by.Of(all.total), 1))
	var greatest float64 // the first row's count, which gets the longest bar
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
		share := fmt.Sprintf("%.1f%%", 100*n/total)
		bar := console.Bar(n/greatest, 16)
		table.Add(append(cells(key), figure(by), share, figure(others[0]), figure(others[1]), bar)...)
	}
	if greatest > 0 {
		table.Flush()
	}
}
