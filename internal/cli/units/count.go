package units

import (
	"fmt"
	"strconv"
)

// Count formats n with commas between the thousands, such as "1,002,003".
func Count(n uint64) string {
	if n < 1000 {
		return strconv.FormatUint(n, 10)
	}
	return fmt.Sprintf("%s,%03d", Count(n/1000), n%1000)
}

// Counted formats n as Count does, followed by a noun that gets an "s" unless n is 1.
func Counted(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return Count(n) + " " + noun
}

// SI formats a quantity with a decimal prefix, such as "1.5 MB".
func SI(v float64, unit string) string {
	prefix := ""
	for i := 0; v >= 999.95 && i < 6; i++ {
		v /= 1000
		prefix = "kMGTPE"[i : i+1]
	}
	if prefix == "" {
		return fmt.Sprintf("%.0f %s", v, unit)
	}
	return fmt.Sprintf("%.1f %s%s", v, prefix, unit)
}
