package top

import "time"

// Timeline collects octets over time for the overview's chart, in fixed memory. It spreads each flow's octets evenly
// over the flow's duration. A slot lasts 1<<shift milliseconds, and shift grows whenever the flows span more than
// maxSlots slots. The zero value is empty.
type Timeline struct {
	// Both arrays are rings, indexed by ringIndex(milliseconds >> shift). A value in slots counts for its own slot,
	// and a value in steps for its slot and all later ones. A long flow thus takes four additions.
	slots, steps [2 * maxSlots]float64
	shift        uint
	start, end   int64 // milliseconds since 1970; the end is exclusive
}

const maxSlots = 1024

func ringIndex(slot int64) uint64 { return uint64(slot) % (2 * maxSlots) }

func (t *Timeline) isEmpty() bool { return t.start == t.end }

// add counts a flow's octets. It ignores a flow without a start time.
func (t *Timeline) add(from, to time.Time, octets float64) {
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
		t.slots[ringIndex(first)] += octets
		return
	}
	rate := octets / float64(end-start)
	// The first and the last slot are partly covered, and those between them wholly.
	t.slots[ringIndex(first)] += rate * float64((first+1)<<t.shift-start)
	t.slots[ringIndex(last)] += rate * float64(end-last<<t.shift)
	t.steps[ringIndex(first+1)] += rate * float64(int64(1)<<t.shift)
	t.steps[ringIndex(last)] -= rate * float64(int64(1)<<t.shift)
}

// all yields each slot with its octets.
func (t *Timeline) all(yield func(slot int64, octets float64) bool) {
	var level float64
	for slot := t.start >> t.shift; !t.isEmpty() && slot<<t.shift < t.end; slot++ {
		level += t.steps[ringIndex(slot)]
		if level < 1e-6 { // a rounding residue of steps that cancel
			level = 0
		}
		if !yield(slot, t.slots[ringIndex(slot)]+level) {
			return
		}
	}
}

// widen extends the timeline to cover start to end, with longer slots if it needs them.
func (t *Timeline) widen(start, end int64) {
	if !t.isEmpty() {
		start, end = min(t.start, start), max(t.end, end)
	}
	if (end-start)>>t.shift <= maxSlots {
		t.start, t.end = start, end
		return
	}
	old := *t
	*t = Timeline{shift: t.shift, start: start, end: end}
	for (end-start)>>t.shift > maxSlots {
		t.shift++
	}
	t.merge(&old)
}

// merge adds the octets of another timeline.
func (t *Timeline) merge(other *Timeline) {
	if other.isEmpty() {
		return
	}
	t.widen(other.start, other.end)
	for slot, octets := range other.all {
		t.slots[ringIndex(slot>>(t.shift-other.shift))] += octets
	}
}

// Span returns the start of the first flow and the end of the last. They are zero if no flow has times.
func (t *Timeline) Span() (start, end time.Time) {
	if t.isEmpty() {
		return start, end
	}
	return time.UnixMilli(t.start).UTC(), time.UnixMilli(t.end - 1).UTC()
}

// Rates divides the Span into columns, and returns the rate in each, in bits per second. Each slot is divided among the
// columns that it overlaps.
func (t *Timeline) Rates(columns int) []float64 {
	rates := make([]float64, columns)
	span := float64(t.end-t.start) / float64(len(rates)) // milliseconds in a column
	for slot, octets := range t.all {
		// from and to count milliseconds since the timeline's start.
		from := float64(max(slot<<t.shift, t.start) - t.start)
		to := float64(min((slot+1)<<t.shift, t.end) - t.start)
		for c := int(from / span); c < len(rates) && float64(c)*span < to; c++ {
			overlap := min(to, float64(c+1)*span) - max(from, float64(c)*span)
			rates[c] += 8000 * octets / span * overlap / (to - from)
		}
	}
	return rates
}
