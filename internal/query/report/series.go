package report

// This file prints the intervals of `probe top --every` as a chart and a table.

import (
	"bufio"
	"fmt"
	"slices"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/query/group"
)

// seriesColumns returns the columns of the table of --every.
func (t *Top) seriesColumns() []Column {
	times := []Column{
		{Title: "DATE", Optional: 3, Heading: true},
		{Title: "TIME (" + zoneName(t.Zone) + ")"},
	}
	counts := [...]Column{
		group.Octets:  {Title: "OCTETS", Right: true},
		group.Packets: {Title: "PACKETS", Right: true, Optional: 1},
		group.Flows:   {Title: "FLOWS", Right: true, Optional: 2},
	}
	counts[min(t.Metric, group.Octets)].Optional = 0 // the count that ranks the rows is always shown
	figures := []Column{{Title: "RATE", Right: true}, counts[group.Octets], counts[group.Packets], counts[group.Flows]}
	return slices.Concat(times, keyColumns(t.titles()), figures, t.figureColumns())
}

// printSeries prints the chart and the table of --every.
func (t *Top) printSeries(out *bufio.Writer) {
	t.printRates(out)
	table := Table{Out: out, Width: t.width, Columns: t.seriesColumns()}
	keyCells := t.keyFormatter()
	isEmpty := true
	for row := range t.result.Rows {
		at := row.Start.In(t.Zone)
		times := []string{at.Format(time.DateOnly), timeOfDay(at)}
		figures := []string{
			units.SI(row.Rate(), "bit/s"),
			units.Count(row.Octets),
			units.Count(row.Packets),
			units.Count(row.Records),
		}
		table.Add(slices.Concat(times, keyCells(row), figures, t.figureCells(row, units.Count))...)
		isEmpty = false
	}
	if !isEmpty {
		table.Flush()
	}
}

// timeOfDay returns what the clock of at's zone shows. If the clock shows it twice that night, the offset follows.
func timeOfDay(at time.Time) string {
	_, offset := at.Zone()
	for _, near := range [...]time.Duration{-units.Day, units.Day} {
		_, other := at.Add(near).Zone()
		twin := at.Add(time.Duration(offset-other) * time.Second)
		if _, offsetOfTwin := twin.Zone(); other != offset && offsetOfTwin == other {
			return at.Format("15:04:05-07:00")
		}
	}
	return at.Format(time.TimeOnly)
}

// printRates charts the intervals' rates, and prints their 95th percentile, mean and peak.
func (t *Top) printRates(out *bufio.Writer) {
	rates := t.result.Rates
	if rates == nil {
		return
	}
	printChart(out, rates.Peaks(chartWidth(t.width)), rates.Start, rates.End, t.Zone)
	line := fmt.Sprintf("95th percentile %s, mean %s, peak %s, over %s of %v",
		units.SI(rates.Percentile95, "bit/s"), units.SI(rates.Mean, "bit/s"), units.SI(rates.Peak, "bit/s"),
		units.Counted(rates.Intervals, "interval"), t.Every)
	_, _ = out.WriteString("\n" + console.Wrap(line, t.width, 0) + "\n\n")
}
