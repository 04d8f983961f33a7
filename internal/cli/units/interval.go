package units

import (
	"fmt"
	"math"
	"time"
)

// Interval divides time into consecutive intervals by the clock and the calendar of a zone. It is the value of a flag
// such as --every, and takes what ParseDuration takes, in whole seconds.
//
// Months and years start on the first of a month and count from year 0, so that 3mo gives quarters. Weeks start on
// Monday. Any other length counts from 1970-01-01 00:00 on the zone's clock, so that 1d starts at midnight and 6h at
// 00:00, 06:00, 12:00 and 18:00.
//
// An interval in which the clock is changed is that much shorter or longer. If the clock skips the start of an
// interval, the interval starts at the change. If the clock goes back by the length of an interval or more, the
// repeated times get intervals of their own: with 1h there are two hours of 02:00.
//
// The zero Interval stands for no intervals. Its Start and Next must not be called.
type Interval struct {
	seconds int64 // the nominal length, with months of 30 days and years of 365
	months  int   // the length in calendar months; 0 unless it was given in months or years
	isWeeks bool
}

const (
	secondsPerDay = int64(Day / time.Second)
	firstMonday   = 4 * secondsPerDay // 1970-01-05
)

// IntervalOf returns the Interval of a length, which it rounds down to whole seconds.
func IntervalOf(length time.Duration) Interval { return Interval{seconds: int64(length / time.Second)} }

// Set implements pflag.Value. A length that mixes months or weeks with smaller units, such as 1mo2d, is a number of
// days.
func (iv *Interval) Set(text string) error {
	length, err := ParseDuration(text)
	if err != nil {
		return err
	}
	if length%time.Second != 0 {
		return fmt.Errorf("an interval takes whole seconds, and %q has a fraction", text)
	}
	*iv = IntervalOf(length)
	var months float64
	parts := partsOf(text)
	onlyMonths := length > 0 && parts != nil
	onlyWeeks := onlyMonths
	for _, part := range parts {
		onlyMonths = onlyMonths && part.unit >= nominalMonth
		onlyWeeks = onlyWeeks && part.unit == 7*Day
		months += part.count * float64(part.unit/nominalMonth)
	}
	if onlyMonths && months == math.Trunc(months) {
		iv.months = int(months)
	}
	iv.isWeeks = onlyWeeks && length%(7*Day) == 0
	return nil
}

// String formats the interval as Set reads it, such as "5m", "1d" or "3mo".
func (iv Interval) String() string {
	switch {
	case iv.months > 0 && iv.months%12 == 0:
		return fmt.Sprint(iv.months/12, "y")
	case iv.months > 0:
		return fmt.Sprint(iv.months, "mo")
	case iv.isWeeks:
		return fmt.Sprint(iv.seconds/(7*secondsPerDay), "w")
	case iv.seconds > 0 && iv.seconds%secondsPerDay == 0:
		return fmt.Sprint(iv.seconds/secondsPerDay, "d")
	}
	return Duration(iv.Length()).String()
}

// Type names the value in a command's help.
func (*Interval) Type() string { return "duration" }

// IsZero reports whether no interval is set.
func (iv Interval) IsZero() bool { return iv.seconds == 0 }

// Length returns the nominal length, with months of 30 days and years of 365. The true length of an interval is the
// time from its start to Next.
func (iv Interval) Length() time.Duration { return time.Duration(iv.seconds) * time.Second }

// Start returns the start of the interval that holds t, in zone.
func (iv Interval) Start(t time.Time, zone *time.Location) time.Time {
	for at := t.Unix(); ; {
		era := eraAt(at, zone)
		if reading, _ := iv.around(at + era.offset); reading >= iv.firstReading(era) {
			return time.Unix(max(era.start, reading-era.offset), 0).In(zone)
		}
		at = era.start - 1
	}
}

// Next returns the start of the interval after the one that holds start, in zone.
func (iv Interval) Next(start time.Time, zone *time.Location) time.Time {
	for at := start.Unix() + 1; ; {
		era := eraAt(at, zone)
		from := iv.firstReading(era)
		if at > era.start {
			from = max(from, at+era.offset)
		}
		_, reading := iv.around(from - 1)
		if next := max(at, reading-era.offset); next < era.end {
			return time.Unix(next, 0).In(zone)
		}
		at = era.end
	}
}

// around returns the readings of the clock at which the interval around a reading starts and ends. A reading is a
// date and time on the zone's clock, as seconds since 1970-01-01 00:00 on that clock.
func (iv Interval) around(reading int64) (start, end int64) {
	if iv.months > 0 {
		year, month, _ := time.Unix(reading, 0).UTC().Date()
		first := time.Month(roundDown(12*int64(year)+int64(month-1), int64(iv.months)) + 1)
		return time.Date(0, first, 1, 0, 0, 0, 0, time.UTC).Unix(),
			time.Date(0, first+time.Month(iv.months), 1, 0, 0, 0, 0, time.UTC).Unix()
	}
	var origin int64
	if iv.isWeeks {
		origin = firstMonday
	}
	start = origin + roundDown(reading-origin, iv.seconds)
	return start, start + iv.seconds
}

// firstReading returns the earliest reading of the clock at which an interval can start in an era. Readings that the
// clock skipped at the era's start belong to the era. Readings that it repeats do so only if a whole interval fits in.
func (iv Interval) firstReading(e era) int64 {
	switch {
	case e.start == math.MinInt64:
		return math.MinInt64
	case e.offsetBefore-e.offset >= iv.seconds:
		return e.start + e.offset
	}
	return e.start + e.offsetBefore
}

// roundDown returns the greatest multiple of step that is not above n.
func roundDown(n, step int64) int64 { return n - (n%step+step)%step }
