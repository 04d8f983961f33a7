package units_test

import (
	"testing"
	"time"

	"flowprobe/internal/cli/units"
	. "flowprobe/internal/lab/testenv"
)

func TestTimesAcrossAChangeOfTheClocks(t *testing.T) {
	const berlin, havana = "Europe/Berlin", "America/Havana"
	for _, c := range []struct{ zone, now, text, want, caveat string }{
		{berlin, "2026-10-25T12:00Z", "02:30", "2026-10-25T02:30+02:00", "give 2026-10-25T02:30:00+01:00"},
		{berlin, "2026-10-25T12:00Z", "02:30+01:00", "2026-10-25T02:30+01:00", ""},
		{berlin, "2026-10-25T12:00Z", "03:00", "2026-10-25T03:00+01:00", ""},
		{berlin, "2026-10-26T12:00Z", "yesterday 02:00", "2026-10-25T02:00+02:00", "is ambiguous"},
		{berlin, "2026-03-29T12:00Z", "02:30", "2026-03-29T03:00+02:00", "does not exist"},
		{berlin, "2026-03-29T12:00Z", "03:00", "2026-03-29T03:00+02:00", ""},
		{berlin, "2026-03-29T10:00Z", "1d ago", "2026-03-28T12:00+01:00", ""},
		{berlin, "2026-03-29T10:00Z", "24h ago", "2026-03-28T11:00+01:00", ""},
		{berlin, "2026-03-31T10:00Z", "1mo ago", "2026-02-28T12:00+01:00", ""},
		{berlin, "2026-03-31T10:00Z", "1y 1w 2h ago", "2025-03-24T10:00+01:00", ""},
		{berlin, "2026-03-29T10:00Z", "0.5d ago", "2026-03-28T23:00+01:00", ""},
		{berlin, "2026-03-29T10:00Z", "2040-12-31T12:00", "2040-12-31T12:00+01:00", ""},
		{"America/New_York", "2026-03-08T12:00Z", "02:30", "2026-03-08T03:00-04:00", "does not exist"},
		{havana, "2026-03-08T12:00Z", "today", "2026-03-08T01:00-04:00", ""},
		{havana, "2026-03-09T04:30Z", "yesterday", "2026-03-08T01:00-04:00", ""},
		{havana, "2026-11-01T12:00Z", "today", "2026-11-01T00:00-04:00", ""},
		{"Pacific/Apia", "2011-12-30T12:00Z", "yesterday", "2011-12-29T00:00-10:00", ""},
	} {
		const layout = "2006-01-02T15:04Z07:00"
		now, err := time.Parse(layout, c.now)
		Must(t, err)
		zone := zoneNamed(t, c.zone)
		got, err := units.ParseMoment(c.text, now.In(zone))
		Must(t, err)
		what := c.text + " in " + c.zone + " at " + c.now
		Equal(t, what, got.Time.In(zone).Format(layout), c.want)
		Equal(t, what+" has a caveat", got.Caveat() != "", c.caveat != "")
		Contains(t, got.Caveat(), c.caveat)
	}
}
