package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"flowprobe/internal/cli/units"
)

// parseTimes parses --tz, --from and --to. For a time without a date it reads some of the files, to find the day.
func (o *readOptions) parseTimes(paths []string) (err error) {
	if o.zone, err = units.ParseZone(o.zoneName); err != nil {
		return usageError("--tz: " + err.Error())
	}
	now := time.Now().In(o.zone)
	day, err := o.impliedDay(paths, now)
	if err != nil {
		return err
	}
	from, err := parseBound("from", o.from, now, day)
	if err != nil {
		return err
	}
	to, err := o.parseTo(from.Time, now, cmp.Or(from.Time, day).In(o.zone))
	if err != nil {
		return err
	}
	o.From, o.To = from.Time, to.Time
	warnOfClockChange("from", o.from, from)
	warnOfClockChange("to", o.to, to)
	if units.IsTimeOfDay(o.from) || units.IsTimeOfDay(o.to) {
		date := cmp.Or(o.From, o.To).In(o.zone).Format(time.DateOnly)
		slog.Info("a time without a date is taken to be of " + date)
	}
	if o.to != "" && o.To.Before(o.From) {
		return usageError("--to is before --from")
	}
	return nil
}

// parseTo parses --to. Of a time that the clocks show twice, it takes the first that is after from. If both bounds
// lack a date and --to is the earlier, the range spans midnight.
func (o *readOptions) parseTo(from, now, day time.Time) (units.Moment, error) {
	to, err := parseBound("to", o.to, now, day)
	if !to.Time.After(from) && to.Repeat.After(from) {
		to.Time, to.Repeat = to.Repeat, to.Time
	}
	if err == nil && units.IsTimeOfDay(o.from) && units.IsTimeOfDay(o.to) && to.Time.Before(from) {
		return parseBound("to", o.to, now, units.DayAfter(day))
	}
	return to, err
}

// warnOfClockChange logs how the value of a flag was understood, if it is ambiguous or does not exist.
func warnOfClockChange(flag, value string, m units.Moment) {
	if caveat := m.Caveat(); caveat != "" {
		slog.Warn(fmt.Sprintf("--%s %s %s", flag, value, caveat))
	}
}

// impliedDay returns a time in the day to which a --from or --to without a date refers. That is the day on which the
// files end, or the day before if the files reach the time of --from only on the day before.
func (o *readOptions) impliedDay(paths []string, now time.Time) (time.Time, error) {
	if !units.IsTimeOfDay(o.from) && !units.IsTimeOfDay(o.to) {
		return now, nil
	}
	start, end, err := o.files.Span(paths)
	day := cmp.Or(end, now).In(o.zone)
	from, _ := units.ParseMoment(o.from, day) // parseBound reports any error
	fromDayBefore, _ := units.ParseMoment(o.from, units.DayBefore(day))
	if units.IsTimeOfDay(o.from) && from.Time.After(day) && fromDayBefore.Time.After(start.Add(-time.Hour)) {
		day = units.DayBefore(day)
	}
	return day, err
}

// parseBound parses the value of --from or --to. A time without a date lies in day, and a relative time counts from
// now. An empty value gives the zero time, which is no bound.
func parseBound(flag, value string, now, day time.Time) (units.Moment, error) {
	if value == "" {
		return units.Moment{}, nil
	}
	if units.IsTimeOfDay(value) {
		now = day
	}
	m, err := units.ParseMoment(value, now)
	if err != nil {
		return m, usageError(fmt.Sprintf("--%s: %v", flag, err))
	}
	return m, nil
}
