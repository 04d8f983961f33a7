package top

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"flowprobe/internal/cli/units"
	. "flowprobe/internal/lab/testenv"
)

func TestIntervalsAreCountedAsSteppingThroughThemDoes(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	for _, zoneName := range []string{"UTC", "Europe/Berlin", "Australia/Lord_Howe", "America/Sao_Paulo", "+05:45"} {
		zone, err := units.ParseZone(zoneName)
		Must(t, err)
		for _, length := range []string{"47m", "1h", "5h", "1d", "1w", "30d", "1mo"} {
			var every units.Interval
			Must(t, every.Set(length))
			g := newGrid(&Config{Every: every, Zone: zone})
			for range 4 {
				from := every.Start(time.Unix(1.4e9+r.Int64N(1e9), 0), zone)
				until, want := from.Add(time.Duration(r.Int64N(500*int64(units.Day)))), uint64(0)
				for at := from; at.Unix() < until.Unix(); at = every.Next(at, zone) {
					want++
				}
				Equal(t, fmt.Sprint(length, " from ", from, " to ", until), g.count(from.Unix(), until.Unix()), want)
			}
		}
	}
}

func FuzzColumnNames(f *testing.F) {
	for _, name := range []string{"distinct:host/24", "sum:", ":", "min:start", "mean:x", "max:src/99", "sum:roctets"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		q, err := NewQuery(Config{Show: []string{name}, Sort: name})
		if err != nil {
			Contains(t, err.Error(), "--show")
			return
		}
		q.NewWorker()
		EqualSlices(t, "columns", q.ColumnNames(), []string{name})
	})
}
