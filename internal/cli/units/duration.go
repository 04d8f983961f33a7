package units

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Day is 24 hours, whatever the clocks do.
const Day = 24 * time.Hour

// Duration is a time.Duration that can also be given in days, weeks, months and years.
type Duration time.Duration

var durationPart = regexp.MustCompile(`^(\d+(?:\.\d+)?) *([a-zA-Zµ]+) *`)

// durationUnits lists the units of time, each with its names.
var durationUnits = []struct {
	size  time.Duration
	names string
}{
	{time.Nanosecond, "ns"},
	{time.Microsecond, "us µs usec"},
	{time.Millisecond, "ms msec"},
	{time.Second, "s sec secs second seconds"},
	{time.Minute, "m min mins minute minutes"},
	{time.Hour, "h hr hrs hour hours"},
	{Day, "d day days"},
	{7 * Day, "w wk week weeks"},
	{30 * Day, "mo month months"},
	{365 * Day, "y yr year years"},
}

// unitOf returns the length of a unit of time, or 0 if word is not a unit. It refuses a capital M
// alone, which could mean minutes or months.
func unitOf(word string) time.Duration {
	for _, u := range durationUnits {
		if word != "M" && slices.Contains(strings.Fields(u.names), strings.ToLower(word)) {
			return u.size
		}
	}
	return 0
}

// ParseDuration reads a duration such as 90s, 5min, 1d12h or 2 weeks.
func ParseDuration(text string) (time.Duration, error) {
	total, err := time.ParseDuration(text)
	if err == nil && total >= 0 {
		return total, nil
	}
	total = 0
	for rest := strings.TrimSpace(text); ; {
		m := durationPart.FindStringSubmatch(rest)
		if m == nil {
			break
		}
		n, _ := strconv.ParseFloat(m[1], 64) // on overflow it is infinite
		part := n * float64(unitOf(m[2]))
		if unitOf(m[2]) == 0 || part+float64(total) >= math.MaxInt64 {
			break
		}
		total += time.Duration(math.Round(part))
		rest = rest[len(m[0]):]
		if rest == "" {
			return total, nil
		}
	}
	return 0, fmt.Errorf("%q is not a time such as 90s, 5min, 1d12h, 2w, 6mo or 1y", text)
}

// Set implements pflag.Value.
func (d *Duration) Set(text string) error {
	v, err := ParseDuration(text)
	*d = Duration(v)
	return err
}

// String formats d without trailing units that are zero, such as "36h" for 36h0m0s.
func (d Duration) String() string {
	if d == 0 {
		return "0"
	}
	text := strings.Replace(time.Duration(d).String(), "m0s", "m", 1)
	return strings.Replace(text, "h0m", "h", 1)
}

// Type names the value in a command's help.
func (*Duration) Type() string { return "duration" }

// DurationIn gives a variable its default, and returns it as the value of a flag.
func DurationIn(variable *time.Duration, value time.Duration) *Duration {
	*variable = value
	return (*Duration)(variable)
}
