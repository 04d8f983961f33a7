package report

import (
	"bufio"
	"fmt"
	"slices"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/query/group"
)

func intervalOf(key []byte) time.Time {
	return time.Unix(int64(ipfix.Unsigned(key[:intervalBytes])), 0).UTC()
}

// series yields the rows of --every.
func (t *Top) series() rows {
	if t.By != nil {
		return t.tables[groups].TopOfEach(intervalBytes, t.Rows, t.metric)
	}
	return t.allIntervals
}

// allIntervals yields the silent ones too, from From and up to To or the present,
// unless they are too many in a row to be meant.
func (t *Top) allIntervals(yield func([]byte, flow.Tally) bool) {
	step, next := int64(t.Every/time.Second), t.From.Unix()
	var silent []byte
	silenceUntil := func(end int64) (goesOn bool) {
		for ; next > 0 && next < end && (end-next)/step <= group.MaxIntervals; next += step {
			if silent = ipfix.AppendUnsigned(silent[:0], uint64(next), intervalBytes); !yield(silent, flow.Tally{}) {
				return false
			}
		}
		return true
	}
	for key, tally := range t.tables[intervals].TopOfEach(intervalBytes, 0, t.metric) {
		at := intervalOf(key).Unix()
		if !silenceUntil(at) || !yield(key, tally) {
			return
		}
		next = at + step
	}
	silenceUntil(min(t.To.Unix(), time.Now().Unix()))
}

func (t *Top) rate(tally flow.Tally) float64 { return 8 * float64(tally.Octets) / t.Every.Seconds() }

func (t *Top) printSeries(out *bufio.Writer) {
	t.printRates(out)
	columns := slices.Concat([]Column{{Title: "DATE", Optional: 3, Heading: true}, {Title: "TIME (" + zoneName(t.Zone) + ")"}}, keyColumns(t.titles()), []Column{
		{Title: "RATE", Right: true}, {Title: "OCTETS", Right: true}, {Title: "PACKETS", Right: true, Optional: 1}, {Title: "FLOWS", Right: true, Optional: 2},
	})
	columns[slices.IndexFunc(columns, func(c Column) bool { return c.Right })+3-int(t.metric)].Optional = 0
	table, cells, isEmpty := Table{Out: out, Width: t.Width, Columns: columns}, t.cells(), true
	for key, tally := range t.series() {
		at := intervalOf(key).In(t.Zone)
		table.Add(slices.Concat([]string{at.Format(time.DateOnly), at.Format(time.TimeOnly)}, cells(key[intervalBytes:]),
			[]string{units.SI(t.rate(tally), "bit/s"), units.Count(tally.Octets), units.Count(tally.Packets), units.Count(tally.Records)})...)
		isEmpty = false
	}
	if !isEmpty {
		table.Flush()
	}
}

// printRates charts the intervals, and gives their 95th percentile by the nearest rank.
func (t *Top) printRates(out *bufio.Writer) {
	var rates []float64
	var first, last time.Time
	var sum float64
	for key, tally := range t.allIntervals {
		at := intervalOf(key)
		if len(rates) == group.MaxGroups {
			break
		}
		if rates == nil {
			first = at
		}
		rates, last, sum = append(rates, t.rate(tally)), at.Add(t.Every), sum+t.rate(tally)
	}
	if rates == nil {
		return
	}
	columns := make([]float64, chartWidth(t.Width))
	for c := range columns { // each shows the highest of its intervals
		from := c * len(rates) / len(columns)
		columns[c] = slices.Max(rates[from:max((c+1)*len(rates)/len(columns), from+1)])
	}
	printChart(out, columns, first, last, t.Zone)
	slices.Sort(rates)
	line := fmt.Sprintf("95th percentile %s, mean %s, peak %s, over %s of %v", units.SI(rates[(95*len(rates)+99)/100-1], "bit/s"), units.SI(sum/float64(len(rates)), "bit/s"),
		units.SI(rates[len(rates)-1], "bit/s"), units.Counted(uint64(len(rates)), "interval"), units.Duration(t.Every))
	_, _ = out.WriteString("\n" + console.Wrap(line, t.Width, 0) + "\n\n")
}
