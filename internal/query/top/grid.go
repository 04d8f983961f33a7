package top

// This file divides time into the intervals of --every, and a flow among them.

import (
	"math"
	"math/bits"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix"
)

const (
	// MaxIntervals is the most intervals that one flow is spread over. A longer flow is spread over its last
	// MaxIntervals.
	MaxIntervals = 100_000

	// An interval's start is stored in a key in intervalBytes, big-endian so that keys sort by time. It counts seconds
	// from keyEpoch, since the first interval of 1970 may start before that year.
	intervalBytes = 5
	keyEpoch      = -1 << 32
	// lastSecond is the end of the year 9999. Later times count as this one.
	lastSecond = 253402300799

	micros = 1_000_000 // in a second
)

func putInterval(key []byte, start int64) {
	ipfix.AppendUnsigned(key[:0], uint64(start-keyEpoch), intervalBytes)
}

func intervalIn(key []byte) int64 { return int64(ipfix.Unsigned(key[:intervalBytes])) + keyEpoch }

// grid finds intervals. Its times are seconds since 1970. One goroutine owns it.
type grid struct {
	every    units.Interval
	zone     *time.Location
	length   int64 // the nominal length of an interval
	from, to int64 // the time range, within what a key can hold
	// known has the bounds of intervals that were asked for, since finding them takes a look into the zone's rules.
	known       [256]struct{ start, end int64 }
	recentStart int64 // and recentEnd are the latest answer of around
	recentEnd   int64
}

func newGrid(cfg *Config) *grid {
	g := &grid{every: cfg.Every, zone: cfg.Zone, length: int64(cfg.Every.Length() / time.Second)}
	g.from, g.to = max(cfg.From.Unix(), keyEpoch), lastSecond+1
	if !cfg.To.IsZero() {
		g.to = min(cfg.To.Unix(), g.to)
	}
	return g
}

// around returns the start and the end of the interval that holds a second.
func (g *grid) around(second int64) (start, end int64) {
	if second < g.recentStart || second >= g.recentEnd {
		known := &g.known[uint8(second/g.length)]
		if second < known.start || second >= known.end {
			first := g.every.Start(time.Unix(second, 0), g.zone)
			known.start, known.end = first.Unix(), g.every.Next(first, g.zone).Unix()
		}
		g.recentStart, g.recentEnd = known.start, known.end
	}
	return g.recentStart, g.recentEnd
}

// endOf returns the end of the interval that holds a second.
func (g *grid) endOf(second int64) int64 {
	_, end := g.around(second)
	return end
}

// count returns how many intervals start from the start of one up to a time. Where they have the same length it counts
// them by division, so its work grows only with the changes of the zone's clock.
func (g *grid) count(start, until int64) (n uint64) {
	const shortestMonth = 28 * 24 * 3600
	for start < until {
		end := g.endOf(start)
		n++
		if g.length < shortestMonth && end-start == g.length && g.endOf(end)-end == g.length {
			regularUntil := int64(math.MaxInt64)
			if _, change := time.Unix(start, 0).In(g.zone).ZoneBounds(); !change.IsZero() {
				regularUntil = change.Unix() - 1
			}
			skipped := max((min(until, regularUntil)-end)/g.length, 0)
			n += uint64(skipped)
			end += skipped * g.length
		}
		start = end
	}
	return n
}

// lifetime is the time that a flow is spread over, in microseconds since 1970.
type lifetime struct{ from, to int64 }

func lifetimeOf(start, end time.Time) lifetime {
	clamp := func(t time.Time) int64 {
		if second := t.Unix(); second < 0 || second > lastSecond {
			return min(max(second, 0), lastSecond) * micros
		}
		return t.UnixMicro()
	}
	from := clamp(start)
	return lifetime{from, max(from, clamp(end))}
}

// share returns the part of n that is due up to a time, which must not be before the lifetime. Taking differences of
// such shares keeps rounding errors from adding up.
func (l lifetime) share(n uint64, until int64) uint64 {
	if until >= l.to {
		return n
	}
	high, low := bits.Mul64(n, uint64(until-l.from))
	part, _ := bits.Div64(high, low, uint64(l.to-l.from))
	return part
}
