package audit

import (
	"time"

	"flowprobe/internal/ipfix/manifest"
)

// Interval is a gap or an overlap in a chain: a time that no file covers, or that two files do.
type Interval struct {
	After uint64    `json:"after"` // the position of the file before it
	Start time.Time `json:"start"`
	End   time.Time `json:"end"`
}

// coveredTime returns the time that f accounts for. A recovered file without a period
// has only the whole second in its name for a start. If the file before it ended within
// that second, at previousEnd, f is taken to start there.
func (f *File) coveredTime(previousEnd time.Time) (start, end time.Time) {
	if f.ofCollector && f.Tail != nil {
		start = manifest.StartOf(f.Chain.Name)
		if f.Recovered { // the next start sealed it, and its export times are by the exporter's clock
			return start, earlier(later(start, f.lastExport), f.SealedAt)
		}
		return start, f.SealedAt
	}
	hasPeriod := f.Tail != nil && f.Period != nil
	if hasPeriod && !f.Recovered {
		return f.Period.Start, f.Period.End
	}
	start, end = manifest.StartOf(f.Chain.Name), f.lastExport
	if hasPeriod {
		start, end = f.Period.Start, later(f.Period.End, end)
	} else if previousEnd.Truncate(time.Second).Equal(start) {
		start = previousEnd
	}
	return start, later(start, end)
}

// findGapsAndOverlaps sets Start, End, Gaps and Overlaps from the times that the files cover.
func (s *Span) findGapsAndOverlaps() {
	for i, f := range s.files {
		start, end := f.coveredTime(s.End)
		switch {
		case i == 0:
			s.Start = start
		case f.ofCollector: // sessions run side by side and may pause, so only the time between runs is a gap
			if f.Tail != nil && f.CollectingSince.After(s.End) {
				s.Gaps = append(s.Gaps, Interval{s.files[i-1].Chain.Position, s.End, f.CollectingSince})
			}
			s.Start, end = earlier(s.Start, start), later(s.End, end)
		case start.After(s.End):
			s.Gaps = append(s.Gaps, Interval{s.files[i-1].Chain.Position, s.End, start})
		case start.Before(s.End):
			s.Overlaps = append(s.Overlaps, Interval{s.files[i-1].Chain.Position, start, s.End})
		}
		s.End = end
	}
}
