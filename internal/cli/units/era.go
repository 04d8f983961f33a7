package units

import (
	"math"
	"time"
)

// era is a stretch of time in which a zone's clock is not changed.
type era struct {
	start, end           int64 // in seconds since 1970; the limits of int64 if there is none
	offset, offsetBefore int64 // in seconds east of UTC, during the era and just before it
}

// eraAt returns the era that holds a time in seconds since 1970. Consecutive eras may have the same offset.
func eraAt(at int64, zone *time.Location) era {
	t := time.Unix(at, 0).In(zone)
	e := era{start: math.MinInt64, end: math.MaxInt64, offset: offsetAt(t)}
	start, end := t.ZoneBounds()
	if !start.IsZero() {
		e.start = start.Unix()
		e.offsetBefore = offsetAt(start.Add(-time.Second))
	}
	if !end.IsZero() {
		e.end = end.Unix()
	}
	// For years that a zone describes by a rule, ZoneBounds ends the last era after 365 days, even in a leap year.
	if e.end <= at {
		e.end += secondsPerDay
	}
	return e
}

func offsetAt(t time.Time) int64 {
	_, offset := t.Zone()
	return int64(offset)
}
