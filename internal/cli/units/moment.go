package units

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// Moment is a point in time as someone typed it. Where a zone's clock is changed, what was typed may stand for two
// times or for none.
type Moment struct {
	// Time is the first of two times, and the change of the clock for a time that the clock skipped.
	Time time.Time
	// Repeat is the second of two times, and otherwise zero.
	Repeat    time.Time
	IsSkipped bool
}

// momentAt returns when the clock of zone shows a date and time, which is given as a time in UTC.
func momentAt(reading time.Time, zone *time.Location) (m Moment) {
	shown := reading.Unix()
	for at := shown - 2*secondsPerDay; at < shown+2*secondsPerDay; {
		e := eraAt(at, zone)
		t := time.Unix(shown-e.offset, int64(reading.Nanosecond())).In(zone)
		switch isInEra := t.Unix() >= at && t.Unix() < e.end; {
		case isInEra && m.Time.IsZero():
			m.Time = t
		case isInEra:
			m.Repeat = t
		case t.Unix() < at && m.Time.IsZero():
			return Moment{Time: time.Unix(at, 0).In(zone), IsSkipped: true}
		}
		at = e.end
	}
	return m
}

// Caveat says how a time that is ambiguous or does not exist was understood. It is empty for any other time.
func (m Moment) Caveat() string {
	taken := m.Time.Format(time.RFC3339Nano)
	switch {
	case m.IsSkipped:
		return fmt.Sprintf("does not exist, since the clocks skip it: it is taken as %s, when they are changed", taken)
	case !m.Repeat.IsZero():
		return fmt.Sprintf("is ambiguous, since the clocks show it twice: it is taken as %s; for the other, give %s",
			taken, m.Repeat.Format(time.RFC3339Nano))
	}
	return ""
}

// DayBefore returns the start of the day before that of t, in the zone of t.
func DayBefore(t time.Time) time.Time {
	days := IntervalOf(Day)
	return days.Start(days.Start(t, t.Location()).Add(-time.Second), t.Location())
}

// DayAfter returns the start of the day after that of t, in the zone of t.
func DayAfter(t time.Time) time.Time { return IntervalOf(Day).Next(t, t.Location()) }

// timeBefore returns the time that lies a duration, as ParseDuration reads it, before now. Whole days, weeks, months
// and years go by the calendar and keep the time of day. A month before 31 March is the last day of February.
func timeBefore(now time.Time, duration string) (time.Time, error) {
	elapsed, err := ParseDuration(duration)
	if err != nil {
		return time.Time{}, err
	}
	var months, days int
	for _, part := range partsOf(duration) {
		if part.unit < Day || part.count != math.Trunc(part.count) {
			continue
		}
		elapsed -= time.Duration(part.count) * part.unit
		if part.unit >= nominalMonth {
			months += int(part.count) * int(part.unit/nominalMonth)
		} else {
			days += int(part.count) * int(part.unit/Day)
		}
	}
	if months > 0 || days > 0 {
		year, month, day := now.Date()
		month -= time.Month(months)
		lastDay := time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day()
		hour, minute, second := now.Clock()
		reading := time.Date(year, month, min(day, lastDay)-days, hour, minute, second, now.Nanosecond(), time.UTC)
		now = momentAt(reading, now.Location()).Time
	}
	return now.Add(-elapsed), nil
}

// nominalMonth is a month to ParseDuration. A year holds 12 of them, and a rest.
const nominalMonth = 30 * Day

// part is a number with its unit, such as the 12h of 1d12h.
type part struct {
	count float64
	unit  time.Duration
}

// partsOf splits a text that ParseDuration accepts. It returns nil for the forms that only time.ParseDuration reads,
// such as +1h, which have no unit above the hour.
func partsOf(duration string) (parts []part) {
	for rest := strings.TrimSpace(duration); rest != ""; {
		m := durationPart.FindStringSubmatch(rest)
		if m == nil {
			return nil
		}
		count, _ := strconv.ParseFloat(m[1], 64) // ParseDuration has checked it
		parts = append(parts, part{count, unitOf(m[2])})
		rest = rest[len(m[0]):]
	}
	return parts
}
