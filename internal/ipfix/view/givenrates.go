package view

import (
	"cmp"
	"math"
	"math/bits"
)

// GivenRates are the sampling rates that a user has given, by Flow.Exporter. The key "" is for all other exporters.
// They outrank whatever the records announce.
type GivenRates map[string]float64

// Of returns the rate for an exporter, or 0.
func (g GivenRates) Of(exporter string) float64 { return cmp.Or(g[exporter], g[""]) }

// CheckRate reports whether an announced sampling rate is plausible. If it is not, likely is the rate that was meant,
// or 0 if that cannot be told. MikroTik's routers send the rate with its bytes in reverse order, which turns every rate
// of 16 bits into a multiple of 65,536.
func CheckRate(rate float64) (isPlausible bool, likely uint32) {
	const highestUsual, highestPlausible = 1 << 16, 1 << 24
	if rate > highestUsual && rate <= math.MaxUint32 && math.Mod(rate, 1<<16) == 0 {
		return false, bits.ReverseBytes32(uint32(rate))
	}
	return rate <= highestPlausible, 0
}
