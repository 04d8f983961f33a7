package view

import (
	"cmp"
	"math"
	"time"
)

// uptimeWrap is the time after which an uptime of 32 bits wraps around: 49.7 days.
const uptimeWrap = 1 << 32 * time.Millisecond

// completeTimes works out the start, the end and the duration from whichever were given.
func (v *scratch) completeTimes(p *plan, options *domainOptions, exportTime uint32) {
	if p.isRare {
		v.takeRelative(options, exportTime)
	}
	switch {
	case !v.Start.IsZero() && !v.End.IsZero():
		v.Duration = between(v.Start, v.End)
		v.Has |= HasDuration | hasIdentity
	case !v.Start.IsZero():
		v.End = v.Start.Add(v.Duration)
		v.Has |= hasIdentity
	case !v.End.IsZero():
		v.Start = v.End.Add(-v.Duration)
		if v.HasAll(HasDuration) {
			v.Has |= hasIdentity
		}
	}
}

// between returns to.Sub(from). It is faster, since it skips Sub's check for an overflow where there can be none.
func between(from, to time.Time) time.Duration {
	if seconds := to.Unix() - from.Unix(); seconds < 1<<32 && seconds > -1<<32 {
		return time.Duration(seconds)*time.Second + time.Duration(to.Nanosecond()-from.Nanosecond())
	}
	return to.Sub(from)
}

// takeRelative sets the start and the end, where the record has no absolute ones, from its relative times or from its
// observation time. Two uptimes give a duration even if the boot time is unknown.
func (v *scratch) takeRelative(options *domainOptions, exportTime uint32) {
	for i := range v.uptimes {
		if t := v.timeField(uint8(i)); t.IsZero() && (v.uptimes[i].set || v.beforeExport[i].set) {
			exported := time.Unix(int64(exportTime), 0).UTC()
			*t = v.relative(i, cmp.Or(v.booted, options.boot), exported)
			v.setPresence(HasRelativeStart<<i, !t.IsZero())
		}
	}
	if v.End.IsZero() && (v.Start.IsZero() || !v.HasAll(HasDuration)) {
		v.End = v.observed
	}
	if from, to := v.uptimes[startTime], v.uptimes[endTime]; from.set && to.set {
		v.Duration = time.Duration(int32(to.n-from.n)) * time.Millisecond // 32 bits, to be right across a wrap
		v.Has |= HasDuration
	}
	if v.uptimes[startTime].set {
		v.Has |= hasIdentity
	}
}

// timeField returns where one of the times that a record may give is kept.
func (v *scratch) timeField(which uint8) *time.Time {
	switch which {
	case startTime:
		return &v.Start
	case endTime:
		return &v.End
	case observationTime:
		return &v.observed
	case keptExportTime:
		return &v.exported
	}
	return &v.booted
}

// relative returns the absolute startTime or endTime, from the time before the export or else from the uptime. It
// returns the zero time if it takes the boot time and that is unknown, or if the uptime is absurdly long.
func (v *scratch) relative(i int, booted, exported time.Time) time.Time {
	const longest = math.MaxInt64 / uint64(time.Millisecond)
	switch {
	case v.beforeExport[i].set:
		return exported.Add(-time.Duration(v.beforeExport[i].n) * time.Microsecond)
	case booted.IsZero() || v.uptimes[i].n > longest:
		return time.Time{}
	}
	// The uptime may have wrapped around any number of times. The number is right that brings it within a day of the
	// export. There may be none, as when the exporter reads an old capture; a start is then put nearest to its end.
	t := booted.Add(time.Duration(v.uptimes[i].n) * time.Millisecond)
	unwrapped := t.Add(exported.Sub(t).Round(uptimeWrap))
	if exported.Sub(unwrapped).Abs() < 24*time.Hour {
		return unwrapped
	}
	if i == startTime && v.uptimes[endTime].set && !v.beforeExport[endTime].set {
		if ended := v.relative(endTime, booted, exported); !ended.IsZero() {
			return t.Add(ended.Sub(t).Round(uptimeWrap))
		}
	}
	return t
}
