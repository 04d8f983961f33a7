package report

import (
	"bufio"
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
)

// timeline spreads each flow's octets evenly over its duration. Its slots get
// twice as long whenever the flows outgrow them.
type timeline struct {
	// These are rings, by milliseconds >> shift. A step adds to its slot and all after it.
	slots, steps [2 * maxSlots]float64
	shift        uint
	start, end   int64 // milliseconds since 1970; the end is exclusive
}

const maxSlots = 1024

func ring(slot int64) uint64 { return uint64(slot) % (2 * maxSlots) }

func (t *timeline) isEmpty() bool { return t.start == t.end }

func (t *timeline) add(from, to time.Time, octets float64) {
	if from.IsZero() {
		return
	}
	start := from.UnixMilli()
	end := max(start, to.UnixMilli()) + 1
	if start < t.start || end > t.end {
		t.widen(start, end)
	}
	first, last := start>>t.shift, (end-1)>>t.shift
	if first == last {
		t.slots[ring(first)] += octets
		return
	}
	rate := octets / float64(end-start)
	t.slots[ring(first)] += rate * float64((first+1)<<t.shift-start)
	t.slots[ring(last)] += rate * float64(end-last<<t.shift)
	t.steps[ring(first+1)] += rate * float64(int64(1)<<t.shift)
	t.steps[ring(last)] -= rate * float64(int64(1)<<t.shift)
}

// all yields each slot with its octets.
func (t *timeline) all(yield func(slot int64, octets float64) bool) {
	var level float64
	for slot := t.start >> t.shift; !t.isEmpty() && slot<<t.shift < t.end; slot++ {
		level += t.steps[ring(slot)]
		if level < 1e-6 { // what rounding has left
			level = 0
		}
		if !yield(slot, t.slots[ring(slot)]+level) {
			return
		}
	}
}

func (t *timeline) widen(start, end int64) {
	if !t.isEmpty() {
		start, end = min(t.start, start), max(t.end, end)
	}
	if (end-start)>>t.shift <= maxSlots {
		t.start, t.end = start, end
		return
	}
	old := *t
	*t = timeline{shift: t.shift, start: start, end: end}
	for (end-start)>>t.shift > maxSlots {
		t.shift++
	}
	t.merge(&old)
}

func (t *timeline) merge(other *timeline) {
	if other.isEmpty() {
		return
	}
	t.widen(other.start, other.end)
	for slot, octets := range other.all {
		t.slots[ring(slot>>(t.shift-other.shift))] += octets
	}
}

func (t *timeline) print(out *bufio.Writer, width int, zone *time.Location) {
	if t.isEmpty() {
		return
	}
	rates := make([]float64, chartWidth(width))
	span := float64(t.end-t.start) / float64(len(rates)) // milliseconds in a column
	for slot, octets := range t.all {
		from, to := float64(max(slot<<t.shift, t.start)-t.start), float64(min((slot+1)<<t.shift, t.end)-t.start)
		for c := int(from / span); c < len(rates) && float64(c)*span < to; c++ {
			rates[c] += 8000 * octets / span * (min(to, float64(c+1)*span) - max(from, float64(c)*span)) / (to - from)
		}
	}
	printChart(out, rates, time.UnixMilli(t.start), time.UnixMilli(t.end-1), zone)
}

const chartMargin = 15

func chartWidth(terminal int) int { return min(max(cmp.Or(terminal, 80)-chartMargin-1, 20), 120) }

func printChart(out *bufio.Writer, rates []float64, from, to time.Time, zone *time.Location) {
	const margin, height = chartMargin, 6
	label := units.SI(slices.Max(rates), "bit/s")
	_ = out.WriteByte('\n')
	for _, line := range console.Chart(rates, height) {
		_, _ = fmt.Fprintf(out, "%*s │%s\n", margin-2, label, strings.TrimRight(line, " "))
		label = ""
	}
	_, _ = fmt.Fprintf(out, "%*s └%s\n%*s%s %*s\n", margin-2, fmt.Sprintf("%.*s", margin-2, zoneName(zone)), strings.Repeat("─", len(rates)), margin, "",
		from.In(zone).Format(time.DateTime), len(rates)-len(time.DateTime)-1, to.In(zone).Format(time.DateTime))
}
