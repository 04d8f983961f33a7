package units_test

import (
	"cmp"
	"testing"
	"time"

	"flowprobe/internal/cli/units"
	. "flowprobe/internal/lab/testenv"
)

func TestSizesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"4096": "4KB", "64k": "64KB", "1.5 GB": "1536MB", "2GiB": "2GB", "100": "100",
	} {
		var size units.Size
		Must(t, size.Set(text))
		Equal(t, text, size.String(), want)
	}
	for _, text := range []string{"", "-1", "1XB", "99999999999T"} {
		Fails(t, new(units.Size).Set(text), "is not a size")
	}
}

func TestDurationsMayBeDays(t *testing.T) {
	for text, want := range map[string]string{
		"90s": "1m30s", "5m": "5m", "5min": "5m",
		"30d": "720h", "1w": "168h", "6mo": "4320h", "1y": "8760h",
		"1d12h": "36h", "1.5d": "36h", "2 Weeks 1 hour": "337h",
	} {
		var d units.Duration
		Must(t, d.Set(text))
		Equal(t, text, d.String(), want)
	}
	for _, text := range []string{"5", "-1s", "d", "", "1M", "1d5", "300y"} {
		Fails(t, new(units.Duration).Set(text), "is not a time")
	}
}

func TestFiguresForPeople(t *testing.T) {
	Equal(t, "a count", units.Count(1_002_003), "1,002,003")
	Equal(t, "singular", units.Counted(1, "file"), "1 file")
	Equal(t, "plural", units.Counted(0, "file"), "0 files")
	Equal(t, "without a prefix", units.SI(999, "B"), "999 B")
	Equal(t, "rounded up to the next prefix", units.SI(999_960, "B"), "1.0 MB")
}

func TestNumbersAreDecimalAndMayHavePrefixes(t *testing.T) {
	var n uint32
	flag := units.NumberIn(&n, 1)
	for text, want := range map[string]uint32{
		"0": 0, "010": 10, "0x10": 16, "1,000,000": 1e6, "1_000": 1000, "2e6": 2e6,
		"2M": 2e6, "1.5k": 1500, "64Ki": 65536,
	} {
		Must(t, flag.Set(text))
		Equal(t, text, n, want)
	}
	for _, text := range []string{"", "-1", "1.5", "1,5", "2MB", "1e99"} {
		Fails(t, flag.Set(text), "is not a whole number")
	}
	Fails(t, flag.Set("5G"), "too large")
}

func TestTimesAsPeopleTypeAndPasteThem(t *testing.T) {
	zone, err := units.ParseZone("Europe/Berlin")
	Must(t, err)
	now := time.Date(2026, 3, 29, 15, 0, 0, 0, zone) // the clocks went forward that night
	for want, texts := range map[string][]string{
		"03-29 12:00:00": {
			"1h ago", "1H AGO", "60 minutes ago", "-1h", "now-1h",
			"14:00", "today 14:00", "12:00Z",
			"2026-03-29T14:00", "2026/03/29.14:00:00", "202603291400", "2026-03-29 17:30+05:30",
		},
		"03-29 13:00:00": {
			"now", "1774789200", "@1774789200", "1774789200000",
			"20260329T130000Z", "flows/flows-20260329T130000Z-000007.ipfix.gz",
			"2026-03-29 13:00 UTC", "2026-03-29T12:59:60Z",
		},
		"03-29 13:00:00.125": {"2026-03-29  15:00:00.125", "15:00:00.125 ", "1774789200.125", "1774789200125000"},
		"03-28 23:00:00":     {"today", "Today", "2026-03-29", "20260329", "yesterday 24:00"},
		"03-27 23:00:00":     {"yesterday"},
		"03-29 05:00:00":     {"2026-03-29-05", "2026-03-29-05:00"},
	} {
		for _, text := range texts {
			got, err := units.ParseMoment(text, now)
			Must(t, err)
			Equal(t, text, got.Time.UTC().Format("2006-01-02 15:04:05.999"), "2026-"+want)
		}
	}
	for _, text := range []string{
		"", "soon", "2026", "1M ago", "1h", "01/02/2026",
		"20231131", "2026-02-30", "25:00", "24:01", "12:60", "2026-03-29T12:00+99", // out of range
	} {
		_, err := units.ParseMoment(text, now)
		Fails(t, err, "is not a time such as 2026")
	}
}

func FuzzParsers(f *testing.F) {
	for _, seed := range []string{"1d12h ago", "2026-03-29 17:30:00.5+05:30", "1,000.5e1Ki", "UTC-3"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if n, err := units.ParseNumber(text); err == nil {
			again, _ := units.ParseNumber(units.Count(n))
			Equal(t, "number as we print it", again, n)
		}
		if d, err := units.ParseDuration(text); err == nil {
			again, _ := units.ParseDuration(units.Duration(d).String())
			Equal(t, "duration as we print it", again, d)
		}
		zone, _ := units.ParseZone(text)
		_, _ = units.ParseMoment(text, time.Now().In(cmp.Or(zone, time.UTC)))
	})
}
