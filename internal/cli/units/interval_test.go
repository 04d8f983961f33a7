package units_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"flowprobe/internal/cli/units"
	. "flowprobe/internal/lab/testenv"
)

func interval(t *testing.T, text string) (iv units.Interval) {
	t.Helper()
	Must(t, iv.Set(text))
	return iv
}

func zoneNamed(t *testing.T, name string) *time.Location {
	t.Helper()
	zone, err := units.ParseZone(name)
	Must(t, err)
	return zone
}

func TestIntervalsAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"0": "0", "0mo": "0", "300s": "5m", "+1h": "1h", "24h": "1d", "1.5d": "36h", "7d": "7d", "2 weeks": "2w",
		"1w1d": "8d", "0.5w": "84h", "1mo": "1mo", "1y6mo": "18mo", "0.25y": "3mo", "12mo": "1y", "1.5mo": "45d",
		"1mo2d": "32d",
	} {
		Equal(t, text, interval(t, text).String(), want)
		Equal(t, text+" is zero", interval(t, text).IsZero(), want == "0")
	}
	Fails(t, new(units.Interval).Set("1500ms"), "whole seconds")
	Fails(t, new(units.Interval).Set("1M"), "is not a time")
}

// The changes of the clocks are those that zdump lists.
func TestIntervalsFollowTheClockOfTheZone(t *testing.T) {
	const layout = "2006-01-02T15:04Z07:00"
	for _, c := range []struct{ zone, length, at, start, next string }{
		{"UTC", "1w", "2026-03-01T12:00Z", "2026-02-23T00:00Z", "2026-03-02T00:00Z"},
		{"UTC", "3mo", "2026-05-31T12:00Z", "2026-04-01T00:00Z", "2026-07-01T00:00Z"},
		{"UTC", "10y", "2026-05-31T12:00Z", "2020-01-01T00:00Z", "2030-01-01T00:00Z"},
		{"+05:30", "1h", "2026-03-01T12:00Z", "2026-03-01T17:00+05:30", "2026-03-01T18:00+05:30"},
		{"Europe/Berlin", "1mo", "2026-02-28T23:00Z", "2026-03-01T00:00+01:00", "2026-04-01T00:00+02:00"},
		{"Europe/Berlin", "1d", "2026-10-25T12:00Z", "2026-10-25T00:00+02:00", "2026-10-26T00:00+01:00"},
		{"Europe/Berlin", "6h", "2026-10-25T02:00Z", "2026-10-25T00:00+02:00", "2026-10-25T06:00+01:00"},
		{"Europe/Berlin", "1h", "2026-10-25T00:30Z", "2026-10-25T02:00+02:00", "2026-10-25T02:00+01:00"},
		{"Europe/Berlin", "2h", "2026-10-25T01:30Z", "2026-10-25T02:00+02:00", "2026-10-25T04:00+01:00"},
		{"Europe/Berlin", "2h", "2026-03-29T01:30Z", "2026-03-29T03:00+02:00", "2026-03-29T04:00+02:00"},
		{"Europe/Berlin", "1d", "2040-12-31T12:00Z", "2040-12-31T00:00+01:00", "2041-01-01T00:00+01:00"},
		{"Australia/Lord_Howe", "1h", "2026-04-04T15:10Z", "2026-04-05T01:00+11:00", "2026-04-05T02:00+10:30"},
		{"Pacific/Apia", "1d", "2011-12-29T12:00Z", "2011-12-29T00:00-10:00", "2011-12-31T00:00+14:00"},
		{"America/Havana", "1d", "2026-03-08T12:00Z", "2026-03-08T01:00-04:00", "2026-03-09T00:00-04:00"},
		{"America/Havana", "1d", "2026-11-01T12:00Z", "2026-11-01T00:00-04:00", "2026-11-02T00:00-05:00"},
	} {
		iv, zone := interval(t, c.length), zoneNamed(t, c.zone)
		at, err := time.Parse(layout, c.at)
		Must(t, err)
		start := iv.Start(at, zone)
		got := start.Format(layout) + " " + iv.Next(start, zone).Format(layout)
		Equal(t, c.length+" in "+c.zone+" at "+c.at, got, c.start+" "+c.next)
	}
}

func TestIntervalsInUTCAreMultiplesOfTheirLength(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 1000 {
		at, seconds := random.Int64N(1<<32), 1+random.Int64N(1<<random.IntN(22))
		start := units.IntervalOf(time.Duration(seconds)*time.Second).Start(time.Unix(at, 0), time.UTC)
		Equal(t, "start", start.Unix(), at-at%seconds)
	}
}

func TestIntervalsTileTimeInEveryZone(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	lengths := []string{"1s", "7m", "20m", "30m", "1h", "90m", "2h", "6h", "1d", "36h", "3d", "1w", "2w", "1mo", "1y"}
	for _, name := range []string{
		"UTC", "+05:45", "Europe/Berlin", "Europe/Dublin", "Australia/Lord_Howe", "Pacific/Apia", "Pacific/Kwajalein",
		"America/Havana", "America/Sao_Paulo", "America/St_Johns", "Africa/Casablanca", "Antarctica/Troll",
	} {
		zone := zoneNamed(t, name)
		for range 3000 {
			at := time.Unix(random.Int64N(3<<30)-1<<28, 0).In(zone)
			if change, _ := at.ZoneBounds(); !change.IsZero() {
				at = change
			}
			at = at.Add(time.Duration(random.NormFloat64() * float64(time.Second<<random.IntN(18))))
			iv := interval(t, lengths[random.IntN(len(lengths))])
			start := iv.Start(at, zone)
			next := iv.Next(start, zone)
			holdsTime := !start.After(at) && next.After(at) && iv.Next(at, zone).Equal(next)
			meetsNeighbours := iv.Start(start, zone).Equal(start) && iv.Start(next, zone).Equal(next) &&
				iv.Start(next.Add(-1), zone).Equal(start)
			if !holdsTime || !meetsNeighbours {
				t.Fatalf("%v in %s at %v: got %v to %v, which does not tile", iv, name, at, start, next)
			}
		}
	}
}

func FuzzInterval(f *testing.F) {
	f.Add("1y6mo", int64(1792890000))
	f.Add("90m", int64(0))
	f.Fuzz(func(t *testing.T, text string, seconds int64) {
		var iv units.Interval
		if iv.Set(text) != nil || iv.IsZero() {
			return
		}
		at, zone := time.Unix(seconds%(1<<40), 0), zoneNamed(t, "Australia/Lord_Howe")
		if start := iv.Start(at, zone); start.After(at) || !iv.Next(start, zone).After(at) {
			t.Fatalf("the interval of %q from %v does not hold %v", text, start, at)
		}
	})
}
