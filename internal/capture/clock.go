package capture

import (
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/packet"
)

const (
	// minStep is the least jump of the system clock that counts as a step.
	minStep = int64(10 * time.Millisecond)
	// stepMemory is how long frames from before a step are still expected.
	stepMemory = int64(30 * time.Second)
)

// steadyClock is the system clock as it would run had it never been stepped.
// Live frames are timed by it, so a step neither expires flows nor stalls them.
// Each worker has its own copy. All its times are in nanoseconds.
type steadyClock struct {
	read       func() (wall, monotonic int64)
	base       int64 // steady - monotonic
	skew       int64 // wall - steady
	formerSkew int64 // the skew before the latest step
	steppedAt  int64 // when the latest step was noticed; 0 if there was none
	now        int64 // as of the latest tick
}

func newSteadyClock(read func() (wall, monotonic int64)) steadyClock {
	wall, monotonic := read()
	return steadyClock{read: read, base: wall - monotonic, now: wall}
}

// tick brings now and skew up to date.
func (c *steadyClock) tick() {
	wall, monotonic := c.read()
	c.now = monotonic + c.base
	if skew := wall - c.now; max(skew-c.skew, c.skew-skew) >= minStep {
		c.formerSkew, c.skew = c.skew, skew
		c.steppedAt = c.now
	}
}

// fromWall converts the times of frames from the system clock to the steady clock. A frame may have
// been stamped before or after the latest step, so it gets the skew that puts it closer to now.
func (c *steadyClock) fromWall(frames []packet.Frame) {
	if c.steppedAt == 0 {
		return
	}
	distance := func(t int64) int64 { return max(c.now-t, t-c.now) }
	for i := range frames {
		t, ifBeforeStep := frames[i].Time-c.skew, frames[i].Time-c.formerSkew
		if c.now-c.steppedAt < stepMemory && distance(ifBeforeStep) < distance(t) {
			t = ifBeforeStep
		}
		frames[i].Time = t
	}
}

// systemClocks returns a function that reads both clocks without a system
// call. Its monotonic clock is the one that eBPF programs have.
func systemClocks() func() (wall, monotonic int64) {
	var kernel unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &kernel) // this clock always exists
	start := time.Now()
	return func() (int64, int64) {
		for {
			// A pause between the two readings would look like a step.
			before, now := time.Since(start), time.Now()
			if now.Sub(start)-before < time.Millisecond {
				return now.UnixNano(), kernel.Nano() + int64(now.Sub(start))
			}
		}
	}
}
