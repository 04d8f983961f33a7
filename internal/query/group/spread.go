package group

import (
	"iter"
	"math/bits"
	"time"

	"flowprobe/internal/flow"
)

// MaxIntervals is the most intervals that one flow is spread over. A longer flow is spread over its last
// MaxIntervals.
const MaxIntervals = 100_000

// Spread divides a flow's counts among intervals of the given number of seconds, in proportion to the time that the
// flow spends in each. It yields each interval's start, in seconds since 1970, with its share. The shares add up to
// whole exactly, and the first has all the records. An interval other than the last is skipped if its share is
// empty.
func Spread(start, end time.Time, seconds int64, whole flow.Tally) iter.Seq2[int64, flow.Tally] {
	return func(yield func(int64, flow.Tally) bool) {
		step := seconds * 1e6 // all times here are in microseconds
		from := max(start.UnixMicro(), 0)
		to := max(end.UnixMicro(), from)
		from = max(from, (to/step+1-MaxIntervals)*step)
		// share returns the part of n that is due up to a time. The product may need 128 bits.
		share := func(n uint64, until int64) uint64 {
			high, low := bits.Mul64(n, uint64(until-from))
			part, _ := bits.Div64(high, low, uint64(to-from))
			return part
		}
		var given flow.Tally // yielding differences of cumulative shares keeps rounding errors from adding up
		at := from / step * step
		for ; at+step < to; at += step {
			due := flow.Tally{
				Records: whole.Records,
				Packets: share(whole.Packets, at+step),
				Octets:  share(whole.Octets, at+step),
			}
			if due != given && !yield(at/1e6, due.Minus(given)) {
				return
			}
			given = due
		}
		yield(at/1e6, whole.Minus(given))
	}
}
