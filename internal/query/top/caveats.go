package top

// This file says what an answer leaves out, and where it may not be what the reader expects.

import (
	"fmt"
	"strings"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/coverage"
	"flowprobe/internal/query/group"
)

// The peculiarities of flows that caveats count.
const (
	noPacketCount    = iota
	tooManyIntervals // more than MaxIntervals
	timeBeyondRange  // the flow is counted in full, though it reaches beyond From or To
	falseTime
	unknownRate
	leftOutAddress // the record is aggregated
	peculiarities
)

// summary holds what is known of all flows together.
type summary struct {
	total                    flow.Tally
	minSampling, maxSampling float64
	flowsWith                [peculiarities]uint64
	overflows                bool // total has wrapped around
	timeline                 Timeline
}

// count adds to the total, and notes any overflow.
func (s *summary) count(tally flow.Tally) {
	s.total.Add(tally)
	s.overflows = s.overflows || s.total.Octets < tally.Octets || s.total.Packets < tally.Packets
}

// merge adds a worker's summary to s.
func (s *summary) merge(other *summary) {
	s.count(other.total)
	s.minSampling = min(s.minSampling, other.minSampling)
	s.maxSampling = max(s.maxSampling, other.maxSampling)
	for i, n := range other.flowsWith {
		s.flowsWith[i] += n
	}
	s.overflows = s.overflows || other.overflows
	s.timeline.merge(&other.timeline)
}

// sentences collects caveats.
type sentences []string

// addIf adds a sentence if a condition holds. Its parts are joined as they are.
func (s *sentences) addIf(condition bool, parts ...string) {
	if condition {
		*s = append(*s, strings.Join(parts, ""))
	}
}

// Caveats returns a sentence for each reason why the Result may not be what the reader expects.
func (r *Result) Caveats() []string {
	var s sentences
	r.addFlowCaveats(&s)
	r.addColumnCaveats(&s)
	r.addLimitCaveats(&s)
	if r.Rates != nil {
		r.addCoverageCaveats(&s)
	}
	return s
}

func (r *Result) addFlowCaveats(s *sentences) {
	add := func(peculiarity int, before, noun, after string) {
		n := r.summary.flowsWith[peculiarity]
		s.addIf(n > 0, before, units.Counted(n, noun), after)
	}
	add(noPacketCount, "No packet count is given for ", "flow", ".")
	add(tooManyIntervals, "Only the last "+units.Count(MaxIntervals)+" intervals get a share of ", "longer flow", ".")
	add(timeBeyondRange, "This includes all of ", "flow",
		" that reached beyond the range; --every takes only the part within.")
	add(falseTime, "The times of ", "flow", " cannot be true, so times near the export are used instead.")
	add(leftOutAddress, "An address is left out of ", "aggregated record",
		", so 0.0.0.0 or :: stands for many hosts and is none itself.")
	if r.Scaled {
		add(unknownRate, "--scale could not scale ", "flow",
			", sampled by a method that gives no rate; give the rate with --sampling N.")
		s.addIf(r.Total.Records > 0 && r.MaxSampling == 0 && r.summary.flowsWith[unknownRate] == 0,
			"--scale changed nothing, since no sampling rate is known; if the flows were sampled, give --sampling N.")
	}
}

func (r *Result) addColumnCaveats(s *sentences) {
	for i, c := range r.Columns {
		var sawValue bool
		var outOfRange uint64
		for _, w := range r.workers {
			sawValue = sawValue || w.reader.readings[i].sawValue
			outOfRange += w.reader.readings[i].outOfRange
		}
		s.addIf(c.Field != "" && !sawValue && r.Total.Records > 0, "No flow has a value for ", c.Name, ".")
		s.addIf(outOfRange > 0, c.Name, " leaves out ", units.Counted(outOfRange, "value"), " beyond its range.")
		s.addIf(sawValue && c.mayRepeat(), c.Field, " is a running total, so ", c.Name,
			" counts it again if a flow has several records.")
	}
}

func (r *Result) addLimitCaveats(s *sentences) {
	s.addIf(r.summary.overflows, "The counts add up to more than 64 bits hold, so the sums are wrong.")
	s.addIf(r.runningTotals.Overflowed,
		"Over ", units.Count(view.MaxRunning), " flows with running totals were open at once, ",
		"so some may be counted twice.")
	most := group.MaxUndercountOf(r.tables[memberTable+1:])
	s.addIf(most != flow.Tally{}, "There are too many groups to keep all: each may be short by up to ",
		units.Counted(most.Records, "flow"), ", ", units.Counted(most.Packets, "packet"), " and ",
		units.Counted(most.Octets, "octet"), ", and smaller ones are missing.")
	s.addIf(most != flow.Tally{} && r.Columns != nil,
		"The further columns may lack the same flows, and a ranking by one of them may miss rows.")
	s.addIf(r.tables[memberTable].MaxUndercount() != flow.Tally{},
		"There are too many distinct values to keep all, so their counts are too low.")
	s.addIf(r.silence.unlisted > 0, "No rows are shown for ", units.Counted(r.silence.unlisted, "silent interval"), ".")
}

// addCoverageCaveats names the times that count as silence in the Rates, though no file covers them.
func (r *Result) addCoverageCaveats(s *sentences) {
	within := coverage.Span{Start: r.Rates.Start, End: r.Rates.End}
	holes := []coverage.Span{within}
	if !r.covered.Start.IsZero() {
		// Before the first flow and after the last, only whole intervals are missed.
		first, _ := r.grid.around(min(r.covered.Start.Unix(), lastSecond))
		last := r.grid.endOf(min(r.covered.End.Unix()-1, lastSecond))
		holes[0].End = time.Unix(first, 0)
		holes = append(append(holes, r.holes...), coverage.Span{Start: time.Unix(last, 0), End: within.End})
	}
	var longest coverage.Span
	var count uint64
	for _, hole := range holes {
		start, end := max(hole.Start.Unix(), within.Start.Unix()), min(hole.End.Unix(), within.End.Unix())
		if end <= start {
			continue
		}
		if count++; end-start > longest.End.Unix()-longest.Start.Unix() {
			longest = coverage.Span{Start: time.Unix(start, 0), End: time.Unix(end, 0)}
		}
	}
	others := ""
	if count > 1 {
		others = fmt.Sprintf(", the longest of %s holes", units.Count(count))
	}
	s.addIf(count > 0, "No file has flows from ", r.FormatTime(longest.Start), " to ", r.FormatTime(longest.End),
		others, ". Such time counts as silence.")
}

// FormatTime returns a time's date and time of day in the Query's zone, with the offset unless that is UTC.
func (q *Query) FormatTime(t time.Time) string {
	layout := "2006-01-02 15:04:05.999999999"
	if q.Zone != time.UTC {
		layout += "-07:00"
	}
	return t.In(q.Zone).Format(layout)
}
