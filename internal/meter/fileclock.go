package meter

import (
	"log/slog"
	"slices"
	"time"

	"flowprobe/internal/packet"
)

const (
	// maxStrayWarnings is how many stray frames are logged one by one.
	maxStrayWarnings = 10
	// maxEmptyReads is how many reads of a pipe may come back empty, which takes about a second, before frames that
	// seem to follow a silence are metered without waiting for more.
	maxEmptyReads = 10
)

// fileClock stands between capture files and their worker, and gives each stray frame the time of its neighbour; see
// stray.go. It judges each capture by itself, since a short capture may well be of another year than the next.
type fileClock struct {
	source fileSource
	meter  func([]packet.Frame) int // meters the leading frames of one interval, and returns their number

	now        int64 // the time of the latest frame that was metered
	capture    int   // the number of the current capture
	path       string
	metered    uint64 // frames of the current capture
	held       heldFrames
	emptyReads int // in a row
	strays     uint64
}

// take meters a batch from the source, as far as the frames' times can be judged, and holds the rest.
func (c *fileClock) take(frames []packet.Frame) {
	if len(frames) == 0 {
		c.pause()
		return
	}
	c.emptyReads = 0
	if capture, path := c.source.Current(); capture != c.capture || c.path == "" {
		c.endCapture()
		c.capture, c.path = capture, path
	}
	if len(c.held.frames) > 0 {
		c.held.frames = append(c.held.frames, frames...)
		frames = c.held.frames
	}
	c.held.keep(c.pass(frames, false))
}

// pause releases the held frames once a pipe has been silent for a while, unless their times look wrong.
func (c *fileClock) pause() {
	c.emptyReads++
	if c.emptyReads < maxEmptyReads || len(c.held.frames) == 0 {
		return
	}
	clock := c.now
	if c.metered == 0 {
		clock = c.held.frames[0].Time
	}
	isOdd := func(f packet.Frame) bool {
		before := clock
		clock = f.Time
		return isOddJump(before, f.Time)
	}
	if !slices.ContainsFunc(c.held.frames, isOdd) {
		c.held.keep(c.pass(c.held.frames, true))
	}
}

// endCapture meters the frames that are still held.
func (c *fileClock) endCapture() {
	c.held.keep(c.pass(c.held.frames, true))
	c.metered = 0
}

// finish ends the last capture, and logs how many strays there were if not all were logged.
func (c *fileClock) finish() {
	c.endCapture()
	if c.strays > maxStrayWarnings {
		slog.Warn("more frames had stray times, and were metered at the time of their neighbours",
			"count", c.strays-maxStrayWarnings)
	}
}

// pass meters frames up to the first that cannot be judged yet, and returns the rest. With atEnd it meters all.
func (c *fileClock) pass(frames []packet.Frame, atEnd bool) []packet.Frame {
	for len(frames) > 0 {
		v, clock := genuine, c.now
		if c.metered == 0 {
			v, clock = judgeFirst(frames, atEnd)
		} else if isJump(clock, frames[0].Time) {
			v = judgeJump(clock, frames, c.metered, atEnd)
		}
		if v == undecided {
			break
		} else if v == stray {
			c.correct(&frames[0], clock)
		}
		n := c.meter(frames[:min(len(frames), packet.BatchSize)])
		c.now = frames[n-1].Time
		c.metered += uint64(n)
		frames = frames[n:]
	}
	return frames
}

// correct gives a stray frame the time of the clock.
func (c *fileClock) correct(f *packet.Frame, clock int64) {
	c.strays++
	if c.strays <= maxStrayWarnings {
		format := func(t int64) string { return time.Unix(0, t).UTC().Format(time.RFC3339Nano) }
		slog.Warn("a frame's time is far from those around it, so it is metered at the time of its neighbour",
			"file", c.path, "frame", c.metered+1, "stamped", format(f.Time), "metered", format(clock))
	}
	f.Time = clock
}
