package units

import (
	"fmt"
	"strconv"
)

// Count writes n with its thousands set apart.
func Count(n uint64) string {
	if n < 1000 {
		return strconv.FormatUint(n, 10)
	}
	return fmt.Sprintf("%s,%03d", Count(n/1000), n%1000)
}

// Counted writes n and a noun, in the plural unless n is 1.
func Counted(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return Count(n) + " " + noun
}

// SI writes a quantity with a decimal prefix.
func SI(v float64, unit string) string {
	prefix := ""
	for i := 0; v >= 999.95 && i < 6; i++ {
		v, prefix = v/1000, "kMGTPE"[i:i+1]
	}
	if prefix == "" {
		return fmt.Sprintf("%.0f %s", v, unit)
	}
	return fmt.Sprintf("%.1f %s%s", v, prefix, unit)
}
