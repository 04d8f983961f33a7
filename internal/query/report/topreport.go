package report

// This file prints the rankings of `probe top` as tables.

import (
	"bufio"
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
	"flowprobe/internal/query/top"
)

// printOverview prints the chart, and each of the overview's rankings that has any rows.
func (t *Top) printOverview(out *bufio.Writer) {
	if start, end := t.result.Timeline.Span(); !start.IsZero() {
		printChart(out, t.result.Timeline.Rates(chartWidth(t.width)), start, end, t.Zone)
	}
	ranking := func(title string, which top.Ranking, by group.Metric, name func(key []byte) string) {
		cells := func(row *top.Row) []string { return []string{name(row.Key)} }
		t.printRanking(out, []string{title}, t.result.Ranked(which, by), by, cells)
	}
	address := func(key []byte) string { return string(t.by.Style.Append(nil, key, 0)) }
	port := func(key []byte) string { return fmt.Sprint(ipfix.Unsigned(key[:2]), "/", flow.ProtocolName(key[2])) }
	protocol := func(key []byte) string { return flow.ProtocolName(key[0]) }
	label := func(key []byte) string { return fmt.Sprint(ipfix.Unsigned(key)) }

	ranking("SOURCE", top.Sources, t.Metric, address)
	if t.Metric != group.Flows {
		ranking("SOURCE OF MOST FLOWS", top.Sources, group.Flows, address)
	}
	ranking("DESTINATION", top.Destinations, t.Metric, address)
	ranking("SERVER PORT", top.ServerPorts, t.Metric, port)
	ranking("PROTOCOL", top.Protocols, t.Metric, protocol)
	ranking("TOP MPLS LABEL", top.TopLabels, t.Metric, label)
}

// titleOf returns a field's name for a title. Short fields are in upper case, and elements keep their spelling.
func titleOf(name string) string {
	if short, _ := field.Named(name); short != nil { // NewTop has checked the name
		return strings.ToUpper(name)
	}
	return name
}

// titles returns the column titles for By.
func (t *Top) titles() (titles []string) {
	for _, name := range t.By {
		titles = append(titles, titleOf(name))
	}
	return titles
}

// elementIDs returns, for each field of By, the element whose code points name its values.
func (t *Top) elementIDs() (ids []ipfix.ElementID) {
	for column := range t.By {
		ids = append(ids, t.by.ID(column))
	}
	return ids
}

// keyFormatter returns a function that gives a row's cells for By.
func (t *Top) keyFormatter() func(*top.Row) []string {
	ids := t.elementIDs()
	return func(row *top.Row) (cells []string) {
		for column, value := range row.Values {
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

// figureColumns returns the table's columns for the query's further ones.
func (t *Top) figureColumns() (columns []Column) {
	for _, c := range t.Columns {
		title := strings.ToUpper(strings.TrimSuffix(c.Name, c.Field)) + titleOf(c.Field)
		columns = append(columns, Column{Title: title, Right: true})
	}
	return columns
}

// figureCells returns a row's cells for figureColumns. formatOctets writes sent and received.
func (t *Top) figureCells(row *top.Row, formatOctets func(uint64) string) (cells []string) {
	for i, c := range t.Columns {
		switch n, ok := t.result.Figure(row, i); {
		case !ok:
			cells = append(cells, "-")
		case c.IsTime:
			cells = append(cells, string(t.by.Style.Append(nil, instantOf(n), 0)))
		case c.Field == "":
			octets, _ := n.Split()
			cells = append(cells, formatOctets(octets))
		default:
			cells = append(cells, readableNumber(n))
		}
	}
	return cells
}

// readableNumber returns a number with its thousands separated, and cut to three decimals unless it is below 1.
func readableNumber(n group.Number) string {
	whole, fraction, _ := strings.Cut(n.String(), ".")
	signLength := strings.Count(whole, "-")
	if whole[signLength:] != "0" {
		fraction = strings.TrimRight(fraction[:min(len(fraction), 3)], "0")
	}
	for at := len(whole) - 3; at > signLength; at -= 3 {
		whole = whole[:at] + "," + whole[at:]
	}
	return strings.TrimSuffix(whole+"."+fraction, ".")
}

func readableOctets(octets uint64) string { return units.SI(float64(octets), "B") }

// printRanking prints a table of ranked rows, or nothing if there are none. After the key's cells come the count
// that ranks the rows (or the octets, if a further column does), its share of the total, the other two counts, the
// further columns and a bar.
func (t *Top) printRanking(
	out *bufio.Writer, titles []string, ranked iter.Seq[*top.Row], by group.Metric, cells func(*top.Row) []string,
) {
	// The titles are padded so that the overview's rankings line up with each other.
	if len(titles) == 1 {
		titles[0] = fmt.Sprintf("%-21s", titles[0])
	}
	title := func(m group.Metric, width int) string {
		return fmt.Sprintf("%*s", width, strings.ToUpper(group.MetricNames[m]))
	}
	first := min(by, group.Octets)
	metrics := []group.Metric{group.Octets, group.Packets, group.Flows}
	others := slices.DeleteFunc(metrics, func(m group.Metric) bool { return m == first })
	counts := []Column{
		{Title: title(first, 8), Right: true},
		{Title: "SHARE", Right: true},
		{Title: title(others[0], 11), Right: true, Optional: 1},
		{Title: title(others[1], 7), Right: true, Optional: 2},
	}
	bar := []Column{{Optional: 3}}
	table := Table{Out: out, Width: t.width, Columns: slices.Concat(keyColumns(titles), counts, t.figureColumns(), bar)}
	total := float64(max(first.Of(t.result.Total), 1))
	var greatest float64 // the first row's figure, which gets the longest bar
	for row := range ranked {
		size := t.barSize(row, by)
		if greatest == 0 {
			greatest = cmp.Or(size, 1)
			_ = out.WriteByte('\n')
		}
		count := func(m group.Metric) string {
			if m == group.Octets {
				return readableOctets(row.Octets)
			}
			return units.Count(m.Of(row.Tally))
		}
		share := fmt.Sprintf("%.1f%%", 100*float64(first.Of(row.Tally))/total)
		line := append(cells(row), count(first), share, count(others[0]), count(others[1]))
		line = append(line, t.figureCells(row, readableOctets)...)
		table.Add(append(line, console.Bar(size/greatest, 16))...)
	}
	if greatest > 0 {
		table.Flush()
	}
}

// barSize returns the figure that ranks a row, or 0 if a bar cannot show it.
func (t *Top) barSize(row *top.Row, by group.Metric) float64 {
	if by < group.FirstCell {
		return float64(by.Of(row.Tally))
	}
	column := int(by - group.FirstCell)
	if t.Columns[column].IsTime {
		return 0
	}
	n, _ := t.result.Figure(row, column) // it is 0 if there is none
	return max(n.Float(), 0)
}
