package archive

import (
	"log/slog"
	"slices"
	"time"
)

const (
	// maxStep is how far the host's clock may be set during a run without counting as a jump.
	maxStep = time.Minute
	// maxPause is the longest time without a sealed file that a start takes for real. It allows for a daily job.
	maxPause = 25 * time.Hour
	// settleTime is how long the clock must stand after a jump before retention believes it.
	settleTime = time.Hour
)

// Clock returns the host's time, and the time since some fixed moment, which nobody can set.
type Clock func() (now time.Time, uptime time.Duration)

var processStart = time.Now()

func hostClock() (now time.Time, uptime time.Duration) {
	now = time.Now()
	return now.Round(0), now.Sub(processStart) // Round strips the monotonic reading
}

// ageClock gives the time by which retention judges a file's age. A clock that is wrong for
// a moment must not cost the archive, so after a jump that time stays where it was until
// the host's clock has stood for a while.
type ageClock struct {
	read    Clock
	keepFor time.Duration

	// The last reading:
	time   time.Time
	uptime time.Duration

	heldAt    time.Time     // zero unless deletion by age is held
	heldUntil time.Duration // an uptime
}

func newAgeClock(read Clock, keepFor time.Duration) ageClock {
	c := ageClock{read: read, keepFor: keepFor}
	if read == nil {
		c.read = hostClock
	}
	c.time, c.uptime = c.read()
	return c
}

// now returns the host's time, whether it is believed or not. Any goroutine may call it.
func (c *ageClock) now() time.Time {
	now, _ := c.read()
	return now
}

// settleTime is no longer than keepFor, since by then all files from before a jump are too old anyway.
func (c *ageClock) settleTime() time.Duration { return min(settleTime, c.keepFor) }

// expiry reads the clock, and returns the time before which files are too old. That is
// the zero time if there is no limit on age.
func (c *ageClock) expiry() time.Time {
	if c.keepFor == 0 {
		return time.Time{}
	}
	now, uptime := c.read()
	expected := c.time.Add(uptime - c.uptime)
	c.time, c.uptime = now, uptime
	if step := now.Sub(expected); step.Abs() > maxStep {
		c.hold(expected, c.settleTime())
		slog.Warn("the clock has jumped: deletion by age is held until it has stood",
			"by", step.Round(time.Second).String(), "for", c.settleTime().String())
	}
	if !c.heldAt.IsZero() && uptime >= c.heldUntil {
		c.heldAt = time.Time{}
		slog.Info("the clock has stood: deletion by age goes on")
	}
	if !c.heldAt.IsZero() && c.heldAt.Before(now) {
		now = c.heldAt
	}
	return now.Add(-c.keepFor)
}

// hold keeps ages from counting beyond the time at, for the duration d after the last reading.
func (c *ageClock) hold(at time.Time, d time.Duration) {
	if c.heldAt.IsZero() || at.Before(c.heldAt) {
		c.heldAt = at
	}
	c.heldUntil = max(c.heldUntil, c.uptime+d)
}

// checkEarlierRuns looks for a jump between runs, in the dates of the files, which are in the
// order of sealing. A long pause cannot be told from a jump, so it counts as one. Since the
// dates are the evidence, a hold outlasts restarts without any state of its own.
func (c *ageClock) checkEarlierRuns(files []indexEntry) {
	if c.keepFor == 0 {
		return
	}
	expiry := c.expiry()
	longestPause := max(maxStep, min(maxPause, c.keepFor/4))
	steadySince := c.time
	for _, e := range slices.Backward(files) {
		left := c.settleTime() - c.time.Sub(steadySince)
		switch pause := steadySince.Sub(e.sealedAt); {
		case left <= 0:
			return
		case e.sealedAt.IsZero() || pause < 0: // a clock that has gone back deletes nothing early
		case pause <= longestPause:
			steadySince = e.sealedAt
		default:
			c.hold(e.sealedAt, left)
			if slices.ContainsFunc(files, func(e indexEntry) bool { return e.isSealedBefore(expiry) }) {
				slog.Warn("the clock has jumped, or the probe has paused: deletion by age is held until the clock "+
					"has stood", "by", pause.Round(time.Second).String(), "for", left.Round(time.Second).String())
			}
			return
		}
	}
}
