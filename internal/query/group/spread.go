package group

import (
	"iter"
	"math/bits"
	"time"

	"flowprobe/internal/flow"
)

// MaxIntervals is the most that one flow is spread over: its last ones.
const MaxIntervals = 100_000

// Spread yields the start of each interval that a flow spans, in seconds since
// 1970, with its share by time. The shares add up exactly, and the first has the records.
func Spread(start, end time.Time, seconds int64, whole flow.Tally) iter.Seq2[int64, flow.Tally] {
	return func(yield func(int64, flow.Tally) bool) {
		step, from := seconds*1e6, max(start.UnixMicro(), 0)
		to := max(end.UnixMicro(), from)
		from = max(from, (to/step+1-MaxIntervals)*step)
		share := func(n uint64, until int64) uint64 {
			high, low := bits.Mul64(n, uint64(until-from))
			part, _ := bits.Div64(high, low, uint64(to-from))
			return part
		}
		var given flow.Tally
		at := from / step * step
		for ; at+step < to; at += step {
			due := flow.Tally{Records: whole.Records, Packets: share(whole.Packets, at+step), Octets: share(whole.Octets, at+step)}
			if due != given && !yield(at/1e6, due.Minus(given)) {
				return
			}
			given = due
		}
		yield(at/1e6, whole.Minus(given))
	}
}
