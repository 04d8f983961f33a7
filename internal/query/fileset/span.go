package fileset

// This file finds the time that the input covers, from which a time without a date gets its day.

import (
	"maps"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
)

// strayGap is the silence after which the last few flows of a file are taken to come from a wrong clock.
const strayGap = 30 * units.Day

// Span returns when the flows under paths begin and end, going by the first and the last file that has times.
// The times are zero if no file has any. False times do not count, and neither do stray ones; see flowDays.span.
// Span replaces each pipe in paths by a temporary copy, which lasts until Close.
func (s *Set) Span(paths []string) (start, end time.Time, err error) {
	if err := s.copyPipes(paths); err != nil {
		return start, end, err
	}
	listing, err := s.list(paths)
	if err != nil {
		return start, end, err
	}
	s.listing = *listing
	// The order of the listing is that of the paths, which need not be that of time.
	files := slices.Clone(listing.Files)
	startInName := map[string]time.Time{}
	for _, path := range files {
		startInName[path] = manifest.StartOf(filepath.Base(path))
	}
	if !slices.ContainsFunc(files, func(path string) bool { return startInName[path].IsZero() }) {
		slices.SortStableFunc(files, func(a, b string) int { return startInName[a].Compare(startInName[b]) })
	}
	// A file that ends in the future counts only if all do.
	for i := len(files) - 1; i >= 0 && (end.IsZero() || isFuture(end)); i-- {
		if _, fileEnd := s.spanOf(files[i]); end.IsZero() || !fileEnd.IsZero() && !isFuture(fileEnd) {
			end = fileEnd
			s.lastWithTimes = files[i]
		}
	}
	for i := 0; i < len(files) && start.IsZero() && !end.IsZero(); i++ {
		start, _ = s.spanOf(files[i])
	}
	s.Rewind()
	return start, end, nil
}

// isFuture reports whether t is later than the host's clock, by more than a wrong zone explains.
func isFuture(t time.Time) bool { return time.Until(t) > units.Day }

// spanOf returns the time window that a file states. If it states none, or one that a stray time may have stretched,
// spanOf reads the file's flows to find it.
func (s *Set) spanOf(path string) (start, end time.Time) {
	start, end, ok := new(filereader.Peeker).Window(path)
	if ok && end.Sub(start) <= strayGap && isFuture(start) == isFuture(end) {
		return start, end
	}
	days := flowDays{}
	s.OnDamage = ignoreDamage
	s.OnRecord = func(r *ipfix.Record, viewOf view.Lazy) error {
		if v := viewOf(); !r.Template.IsOptions() && v.HasTrueTimes() {
			days.add(v.Start, v.End)
		}
		return nil
	}
	_ = s.readFile(path) // Read reports the failure
	return days.span()
}

// flowDays sums up flows by the day on which they end, counted from 1970.
type flowDays map[uint16]*flowDay

type flowDay struct {
	start, end time.Time // the earliest and the latest
	flows      int
}

func (d flowDays) add(start, end time.Time) {
	number := uint16(min(max(end.Unix()/int64(units.Day/time.Second), 0), 1<<16-1))
	day := d[number]
	if day == nil {
		day = &flowDay{start: start, end: end}
		d[number] = day
	}
	day.flows++
	if start.Before(day.start) {
		day.start = start
	}
	if end.After(day.end) {
		day.end = end
	}
}

// span returns when the flows begin and end. It leaves out strays, as of one message from a wrong clock: flows in the
// future unless all are, and those after a silence of strayGap if they are fewer than a quarter of the flows before.
func (d flowDays) span() (start, end time.Time) {
	var before, remaining int
	for _, day := range d {
		remaining += day.flows
	}
	for _, number := range slices.Sorted(maps.Keys(d)) {
		day := d[number]
		isFewAfterSilence := day.end.Sub(end) > strayGap && 4*remaining < before
		if before > 0 && (isFewAfterSilence || isFuture(day.end) && !isFuture(end)) {
			break
		}
		if before == 0 || day.start.Before(start) {
			start = day.start
		}
		end = day.end
		before += day.flows
		remaining -= day.flows
	}
	return start, end
}
