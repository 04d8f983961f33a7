package units_test

import (
	"strings"
	"testing"

	"flowprobe/internal/cli/units"
	. "flowprobe/internal/lab/testenv"
)

func TestSizesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{"4096": "4KB", "64k": "64KB", "1.5 GB": "1536MB", "2GiB": "2GB", "100": "100"} {
		var size units.Size
		Must(t, size.Set(text))
		Equal(t, text, size.String(), want)
	}
	for _, text := range []string{"", "-1", "1XB", "99999999999T"} {
		Fails(t, new(units.Size).Set(text), "is not a size")
	}
}

func TestDurationsMayBeDays(t *testing.T) {
	for text, want := range map[string]string{"30d": "720h", "90s": "1m30s", "5m": "5m"} {
		var d units.Duration
		Must(t, d.Set(text))
		Equal(t, text, d.String(), want)
	}
	for _, text := range []string{"5", "-1s", "d"} {
		Fails(t, new(units.Duration).Set(text), "is not a time")
	}
}

func TestFiguresForPeople(t *testing.T) {
	Equal(t, "figures", strings.Join([]string{units.Count(1_002_003), units.Counted(1, "file"), units.Counted(0, "file"), units.SI(999, "B"), units.SI(999_960, "B")}, "; "),
		"1,002,003; 1 file; 0 files; 999 B; 1.0 MB")
}
