package report

import (
	"bufio"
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
	slots      map[int64]float64 // by milliseconds >> shift
	shift      uint
	start, end int64 // milliseconds since 1970; the end is exclusive
}

const maxSlots = 1024

func (t *timeline) add(from, to time.Time, octets float64) {
	if from.IsZero() {
		return
	}
	start, end := from.UnixMilli(), max(from.UnixMilli(), to.UnixMilli())+1
	if t.slots == nil {
		t.slots, t.start, t.end = map[int64]float64{}, start, end
	}
	for t.start, t.end = min(t.start, start), max(t.end, end); (t.end-t.start)>>t.shift > maxSlots; t.shift++ {
		merged := map[int64]float64{}
		for slot, v := range t.slots {
			merged[slot>>1] += v
		}
		t.slots = merged
	}
	for slot := start >> t.shift; slot<<t.shift < end; slot++ {
		t.slots[slot] += octets * float64(min(end, (slot+1)<<t.shift)-max(start, slot<<t.shift)) / float64(end-start)
	}
}

func (t *timeline) print(out *bufio.Writer, width int, zone *time.Location) {
	if t.slots == nil {
		return
	}
	const margin, height, layout = 15, 6, "2006-01-02 15:04:05"
	rates := make([]float64, min(max(width-margin-1, 20), 120))
	span := float64(t.end-t.start) / float64(len(rates)) // milliseconds in a column
	for slot, octets := range t.slots {
		from, to := float64(max(slot<<t.shift, t.start)-t.start), float64(min((slot+1)<<t.shift, t.end)-t.start)
		for c := int(from / span); c < len(rates) && float64(c)*span < to; c++ {
			rates[c] += 8000 * octets / span * (min(to, float64(c+1)*span) - max(from, float64(c)*span)) / (to - from)
		}
	}
	label := units.SI(slices.Max(rates), "bit/s")
	_ = out.WriteByte('\n')
	for _, line := range console.Chart(rates, height) {
		_, _ = fmt.Fprintf(out, "%*s │%s\n", margin-2, label, strings.TrimRight(line, " "))
		label = ""
	}
	_, _ = fmt.Fprintf(out, "%*s └%s\n%*s%s %*s\n", margin-2, fmt.Sprintf("%.*s", margin-2, zoneName(zone)), strings.Repeat("─", len(rates)), margin, "",
		time.UnixMilli(t.start).In(zone).Format(layout), len(rates)-len(layout)-1, time.UnixMilli(t.end-1).In(zone).Format(layout))
}
