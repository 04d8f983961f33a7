package view

// This file decides which times cannot be true. It judges each record alone, by its own times and its export time, so
// that the verdict depends neither on the order of the records nor on which of them are read.

import "time"

// These are in seconds.
const (
	day = 24 * 60 * 60
	// A clock that was never set shows the 1970s, and one that has run below zero 2106. An export time counts as a
	// witness only from 1980 up to 2100.
	earliestDate = 3652 * day
	// LatestDate is the first time that is too late to be true.
	LatestDate = 47482 * day
	// maxReversal is how far an end may lie before its start, as when only one of them has fractions of a second.
	maxReversal = 1
	// maxLength is the length of the longest flow.
	maxLength = 2 * 365 * day
	// maxSkew is how far two clocks of one exporter may differ, as when one of them shows local time.
	maxSkew = day
	// maxLead is how far a whole flow may lie after its export time, as when a message was filled over a long time.
	// It is less than the 49.7 days by which the wrap of an uptime misplaces a flow.
	maxLead = 30 * day
)

// isPlausibleDate reports whether a time, in seconds since 1970, can be that of a clock that was set.
func isPlausibleDate(seconds int64) bool { return seconds >= earliestDate && seconds < LatestDate }

// isPossible reports whether a flow that was exported at one time can have been active at another. Any plausible time
// before the export is possible, since old flows may be replayed.
func isPossible(at, exported int64) bool {
	return !isPlausibleDate(exported) || at >= earliestDate && at <= exported+maxLead
}

// contradict reports whether a start and an end cannot both be true.
func contradict(start, end, exported int64) bool {
	length := end - start
	outlastsExport := length > maxSkew && start <= exported+maxSkew && end > exported+maxSkew
	return length < -maxReversal || length > maxLength || outlastsExport && isPlausibleDate(exported)
}

// AreFalse reports whether a flow with this start and end cannot have been exported at a time. All three are in
// seconds since 1970.
func AreFalse(start, end, exported int64) bool {
	return !areOrdinary(start, end, exported) &&
		(!isPossible(start, exported) || !isPossible(end, exported) || contradict(start, end, exported))
}

// areOrdinary is a test that nearly all true times pass and no false ones do. It is small enough to be inlined.
func areOrdinary(start, end, exported int64) bool {
	return uint64(end-start) <= maxSkew && start >= earliestDate && end <= exported+maxLead
}

// judgeTimes replaces a start and an end that cannot be true.
func (v *scratch) judgeTimes(options *domainOptions, exportTime uint32) {
	exported := int64(exportTime)
	if !v.exported.IsZero() {
		exported = v.exported.Unix()
	}
	// The probe's meter has judged its frames' times, and its export times may be from before a gap in a capture.
	if AreFalse(v.Start.Unix(), v.End.Unix(), exported) && !v.Start.IsZero() && !options.isOwnMeter {
		v.replaceTimes(exported)
	}
}

// replaceTimes puts the flow at whichever of its times is possible and nearer to the export, or else at the export.
func (v *scratch) replaceTimes(exported int64) {
	v.statedTimes = statedTimes{v.Start, v.End, exported}
	v.stated = &v.statedTimes
	v.Has |= HasFalseTime
	start, end := v.Start.Unix(), v.End.Unix()
	keepsStart, keepsEnd := isPossible(start, exported), isPossible(end, exported)
	if !isPlausibleDate(exported) {
		keepsStart = isPlausibleDate(start) && !isPlausibleDate(end)
		keepsEnd = !keepsStart
	} else if keepsStart && keepsEnd {
		keepsEnd = end <= exported+maxSkew && distance(end, exported) <= distance(start, exported)
	}
	switch {
	case keepsEnd:
	case keepsStart:
		v.End = v.Start
	default:
		v.End = time.Unix(exported, 0).UTC()
	}
	if contradict(start, end, exported) || keepsStart || keepsEnd {
		v.Duration = 0
		v.Has &^= HasDuration
	}
	v.Start = v.End.Add(-max(v.Duration, 0))
}

func distance(a, b int64) int64 { return max(a-b, b-a) }

// statedTimes is what a record with HasFalseTime says itself.
type statedTimes struct {
	start, end time.Time
	exported   int64 // by which they were judged, in seconds since 1970
}

// StatedTimes returns the start and the end that the record gives, even if they cannot be true.
func (v *Flow) StatedTimes() (start, end time.Time) {
	if v.stated != nil {
		return v.stated.start, v.stated.end
	}
	return v.Start, v.End
}

// HasTrueTimes reports whether the record has times, and they can be true. A file gets a time window only if all its
// flows do.
func (v *Flow) HasTrueTimes() bool { return !v.Start.IsZero() && !v.HasAll(HasFalseTime) }

// fitsReply reports whether the reverse direction of v can have this start and end.
func (v *Flow) fitsReply(start, end time.Time) bool {
	isNear := start.Unix() >= v.Start.Unix()-maxLead && end.Unix() <= v.End.Unix()+maxLead
	return (isNear || v.Start.IsZero()) && !contradict(start.Unix(), end.Unix(), 0)
}
