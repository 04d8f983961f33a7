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
	if o.From, err = parseBound("from", o.from, now, day); err != nil {
		return err
	}
	if o.To, err = parseBound("to", o.to, now, cmp.Or(o.From, day).In(o.zone)); err != nil {
		return err
	}
	if units.IsTimeOfDay(o.from) && units.IsTimeOfDay(o.to) && o.To.Before(o.From) { // the range spans midnight
		o.To = o.To.AddDate(0, 0, 1)
	}
	if units.IsTimeOfDay(o.from) || units.IsTimeOfDay(o.to) {
		date := cmp.Or(o.From, o.To).In(o.zone).Format(time.DateOnly)
		slog.Info("a time without a date is taken to be of " + date)
	}
	if o.to != "" && o.To.Before(o.From) {
		return usageError("--to is before --from")
	}
	return nil
}

// impliedDay returns a time in the day to which a --from or --to without a date refers. That is the day on which the
// files end, or the day before if the files reach the time of --from only on the day before.
func (o *readOptions) impliedDay(paths []string, now time.Time) (time.Time, error) {
	if !units.IsTimeOfDay(o.from) && !units.IsTimeOfDay(o.to) {
		return now, nil
	}
	start, end, err := o.files.Span(paths)
	day := cmp.Or(end, now).In(o.zone)
	from, _ := units.ParseTime(o.from, day) // parseBound reports any error
	dayBefore := from.AddDate(0, 0, -1)
	if units.IsTimeOfDay(o.from) && from.After(day) && dayBefore.After(start.Add(-time.Hour)) {
		day = dayBefore
	}
	return day, err
}

// parseBound parses the value of --from or --to. A time without a date lies in day, and a relative time counts from
// now. An empty value gives the zero time, which is no bound.
func parseBound(flag, value string, now, day time.Time) (time.Time, error) {
	if value == "" {
		return time.Time{}, nil
	}
	if units.IsTimeOfDay(value) {
		now = day
	}
	t, err := units.ParseTime(value, now)
	if err != nil {
		return t, usageError(fmt.Sprintf("--%s: %v", flag, err))
	}
	return t, nil
}
