package units

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Duration is a time.Duration that can also be given in days.
type Duration time.Duration

// Set reads a duration such as 90s, 5m, 12h or 30d.
func (d *Duration) Set(text string) error {
	v, err := time.ParseDuration(text)
	if number, ok := strings.CutSuffix(text, "d"); ok {
		var days uint64
		days, err = strconv.ParseUint(number, 10, 16)
		v = time.Duration(days) * 24 * time.Hour
	}
	if err != nil || v < 0 {
		return fmt.Errorf("%q is not a time such as 90s, 5m, 12h or 30d", text)
	}
	*d = Duration(v)
	return nil
}

func (d Duration) String() string {
	if d == 0 {
		return "0"
	}
	return strings.Replace(strings.Replace(time.Duration(d).String(), "m0s", "m", 1), "h0m", "h", 1)
}

// Type names the value in a command's help.
func (*Duration) Type() string { return "duration" }
