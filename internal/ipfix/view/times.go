package view

import (
	"cmp"
	"math"
	"time"
)

// wrap is the time in which 32 bits of uptime go round: 49 days.
const wrap = 1 << 32 * time.Millisecond

// completeTimes works out the start, the end and the duration from whichever were given.
func (v *reading) completeTimes(l *layout, c *context, exportTime uint32) {
	if l.isRare {
		v.takeRelative(c, exportTime)
	}
	switch {
	case !v.Start.IsZero() && !v.End.IsZero():
		v.Duration, v.Has = between(v.Start, v.End), v.Has|HasDuration|hasIdentity
	case !v.Start.IsZero():
		v.End, v.Has = v.Start.Add(v.Duration), v.Has|hasIdentity
	case !v.End.IsZero():
		v.Start = v.End.Add(-v.Duration)
		if v.HasAll(HasDuration) {
			v.Has |= hasIdentity
		}
	}
}

// between is to.Sub(from), without its check for an overflow where there can be none.
func between(from, to time.Time) time.Duration {
	if seconds := to.Unix() - from.Unix(); seconds < 1<<32 && seconds > -1<<32 {
		return time.Duration(seconds)*time.Second + time.Duration(to.Nanosecond()-from.Nanosecond())
	}
	return to.Sub(from)
}

func (v *reading) takeRelative(c *context, exportTime uint32) {
	for i := range v.uptimes {
		if t := v.clock(uint8(i)); t.IsZero() && (v.uptimes[i].set || v.agos[i].set) {
			*t = v.relative(i, cmp.Or(v.booted, c.boot), time.Unix(int64(exportTime), 0).UTC())
			v.note(HasRelativeStart<<i, !t.IsZero())
		}
	}
	if v.End.IsZero() && (v.Start.IsZero() || !v.HasAll(HasDuration)) {
		v.End = v.observed
	}
	if from, to := v.uptimes[start], v.uptimes[end]; from.set && to.set {
		v.Duration, v.Has = time.Duration(int32(to.n-from.n))*time.Millisecond, v.Has|HasDuration
	}
	if v.uptimes[start].set {
		v.Has |= hasIdentity
	}
}

func (v *reading) clock(which uint8) *time.Time {
	switch which {
	case start:
		return &v.Start
	case end:
		return &v.End
	case observed:
		return &v.observed
	}
	return &v.booted
}

// relative returns the start or the end, from the time before the export or since the boot.
func (v *reading) relative(i int, booted, exported time.Time) time.Time {
	const longest = math.MaxInt64 / uint64(time.Millisecond)
	switch {
	case v.agos[i].set:
		return exported.Add(-time.Duration(v.agos[i].n) * time.Microsecond)
	case booted.IsZero() || v.uptimes[i].n > longest:
		return time.Time{}
	}
	// The turn nearest to the export is meant, unless the exporter's clocks are
	// far apart, as when it reads a capture. A start is also near to its end.
	t := booted.Add(time.Duration(v.uptimes[i].n) * time.Millisecond)
	if turns := exported.Sub(t).Round(wrap); exported.Sub(t.Add(turns)).Abs() < 24*time.Hour {
		return t.Add(turns)
	}
	if i == start && v.uptimes[end].set && !v.agos[end].set {
		if ended := v.relative(end, booted, exported); !ended.IsZero() {
			return t.Add(ended.Sub(t).Round(wrap))
		}
	}
	return t
}
