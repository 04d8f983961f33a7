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

// intervalOf returns the start of the interval, which is the first intervalBytes of a key.
func intervalOf(key []byte) time.Time {
	return time.Unix(int64(ipfix.Unsigned(key[:intervalBytes])), 0).UTC()
}

// series yields the rows of --every in order of time: the top groups of each interval or, without --by, its total.
func (t *Top) series() rows {
	if t.By != nil {
		return t.tables[groupTable].TopOfEach(intervalBytes, t.Rows, t.metric)
	}
	return t.allIntervals
}

// allIntervals yields the total of each interval in order of time. It includes the intervals without traffic, also
// from From on and up to To or the present. A run of more than group.MaxIntervals such intervals is left out, since
// it hardly can be wanted.
func (t *Top) allIntervals(yield func([]byte, flow.Tally) bool) {
	step := int64(t.Every / time.Second)
	next := t.From.Unix() // the first interval that has not been yielded; negative without a From
	var silentKey []byte
	yieldSilence := func(end int64) (goesOn bool) {
		for ; next > 0 && next < end && (end-next)/step <= group.MaxIntervals; next += step {
			silentKey = ipfix.AppendUnsigned(silentKey[:0], uint64(next), intervalBytes)
			if !yield(silentKey, flow.Tally{}) {
				return false
			}
		}
		return true
	}
	for key, tally := range t.tables[intervalTable].TopOfEach(intervalBytes, 0, t.metric) {
		at := intervalOf(key).Unix()
		if !yieldSilence(at) || !yield(key, tally) {
			return
		}
		next = at + step
	}
	yieldSilence(min(t.To.Unix(), time.Now().Unix()))
}

// rate returns an interval's mean rate in bits per second.
func (t *Top) rate(tally flow.Tally) float64 { return 8 * float64(tally.Octets) / t.Every.Seconds() }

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
	counts[t.metric].Optional = 0 // the count that ranks the rows is always shown
	figures := []Column{{Title: "RATE", Right: true}, counts[group.Octets], counts[group.Packets], counts[group.Flows]}
	return slices.Concat(times, keyColumns(t.titles()), figures)
}

// printSeries prints the chart and the table of --every.
func (t *Top) printSeries(out *bufio.Writer) {
	t.printRates(out)
	table := Table{Out: out, Width: t.Width, Columns: t.seriesColumns()}
	keyCells := t.keyFormatter()
	isEmpty := true
	for key, tally := range t.series() {
		at := intervalOf(key).In(t.Zone)
		times := []string{at.Format(time.DateOnly), at.Format(time.TimeOnly)}
		figures := []string{
			units.SI(t.rate(tally), "bit/s"),
			units.Count(tally.Octets),
			units.Count(tally.Packets),
			units.Count(tally.Records),
		}
		table.Add(slices.Concat(times, keyCells(key[intervalBytes:]), figures)...)
		isEmpty = false
	}
	if !isEmpty {
		table.Flush()
	}
}

// printRates charts the intervals' rates, and prints their 95th percentile (by the nearest-rank method), mean and
// peak.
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
		rates = append(rates, t.rate(tally))
		sum += t.rate(tally)
		last = at.Add(t.Every)
	}
	if rates == nil {
		return
	}
	columns := make([]float64, chartWidth(t.Width))
	for c := range columns { // each column shows the highest rate of its intervals
		from := c * len(rates) / len(columns)
		to := max((c+1)*len(rates)/len(columns), from+1)
		columns[c] = slices.Max(rates[from:to])
	}
	printChart(out, columns, first, last, t.Zone)
	slices.Sort(rates)
	percentile := units.SI(rates[(95*len(rates)+99)/100-1], "bit/s")
	mean := units.SI(sum/float64(len(rates)), "bit/s")
	peak := units.SI(rates[len(rates)-1], "bit/s")
	line := fmt.Sprintf("95th percentile %s, mean %s, peak %s, over %s of %v",
		percentile, mean, peak, units.Counted(uint64(len(rates)), "interval"), units.Duration(t.Every))
	_, _ = out.WriteString("\n" + console.Wrap(line, t.Width, 0) + "\n\n")
}
