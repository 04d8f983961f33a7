package meter

// This file finds the stray frames of a capture file: those few whose times are far from the frames around them. The
// frames' times are the meter's clock, so one stray would expire every flow and send all later records to a file of
// its own date. Only later frames tell a stray from a real gap or a lasting step of the clock, so a frame that jumps
// waits for them.

import (
	"slices"
	"time"

	"flowprobe/internal/packet"
)

const (
	// minJump is how far a frame's time must be from the clock to be in doubt.
	minJump = int64(10 * time.Second)
	// maxStrays is the most strays in one place. More frames than that are a step of the clock.
	maxStrays = 8
	// maxDisorder is how far frames of the same clock may be out of order.
	maxDisorder = int64(time.Second)
	// maxSilence is the longest time between two frames that still support the same clock.
	maxSilence = int64(30 * 24 * time.Hour)
	// maxEdgeGap is the longest real gap after the first few frames of a capture, or before its last few.
	maxEdgeGap = int64(365 * 24 * time.Hour)
)

// verdict is what the frames so far say about the first of them.
type verdict uint8

const (
	undecided verdict = iota
	genuine
	stray
)

// isJump reports whether a frame's time is far enough from the clock to be in doubt.
func isJump(clock, at int64) bool { return uint64(at-clock+minJump) > uint64(2*minJump) }

// isOddJump reports whether a jump cannot be a silence, so that it is in doubt even at the edge of a capture.
func isOddJump(from, to int64) bool { return to-from < -minJump || to-from > maxEdgeGap }

// judgeJump judges frames[0], which has jumped from the clock. It is a stray if the frames that go on from the clock
// soon outnumber the others by more than two to one. earlier is the number of frames before them. At the capture's end
// these count for the clock too. If there are none, the clock must first prove that it is no run of strays itself.
func judgeJump(clock int64, frames []packet.Frame, earlier uint64, atEnd bool) verdict {
	// A clock that was set back reaches its old time again in small steps. After a stray, it returns in one jump.
	halfJump := abs(frames[0].Time-clock) / 2
	isOdd := isOddJump(clock, frames[0].Time)
	var supporters, others uint64
	for i := range frames {
		step := frames[i].Time - clock
		hasReturned := supporters > 0 || i > 0 && abs(frames[i].Time-frames[i-1].Time) >= halfJump
		if hasReturned && step >= -maxDisorder && step < min(halfJump, maxSilence) {
			clock = frames[i].Time
			supporters++
		} else {
			others++
		}
		switch {
		case others > maxStrays:
			return genuine
		case supporters >= 2*others+2 && (earlier > 0 || supporters > maxStrays):
			return stray
		}
	}
	if !atEnd {
		return undecided
	}
	needed := 2*others + 2
	if isInOrder := (frames[0].Time < clock) == (earlier == 0); isInOrder && (earlier == 0 || supporters == 0) {
		needed = max(needed, maxStrays+1) // a handful of frames may have been collected over years
	}
	if (supporters > 0 || isOdd) && supporters+earlier >= needed {
		return stray
	}
	return genuine
}

func abs(n int64) int64 { return max(n, -n) }

// judgeFirst judges the first frame of a capture, which has no clock to jump from. If it is a stray, clock is the time
// of the first genuine frame.
func judgeFirst(frames []packet.Frame, atEnd bool) (v verdict, clock int64) {
	for i := 1; i < min(len(frames), maxStrays+1); i++ {
		if clock = frames[i].Time; isOddJump(frames[0].Time, clock) {
			if v = judgeJump(clock, frames, 0, atEnd); v != genuine {
				return v, clock
			}
		}
	}
	if len(frames) <= maxStrays && !atEnd {
		return undecided, 0
	}
	return genuine, 0
}

// heldFrames keeps frames beyond the next read of their source. It reuses its memory.
type heldFrames struct {
	frames      []packet.Frame
	data, spare []byte // the frames' bytes; keep copies them to spare, and swaps the two
}

// keep replaces the held frames by copies of frames, which may include held ones.
func (h *heldFrames) keep(frames []packet.Frame) {
	h.frames = append(h.frames[:0], frames...)
	var size int
	for i := range h.frames {
		size += len(h.frames[i].Data)
	}
	data := slices.Grow(h.spare[:0], size)
	for i := range h.frames {
		start := len(data)
		data = append(data, h.frames[i].Data...)
		h.frames[i].Data = data[start:len(data):len(data)]
	}
	h.data, h.spare = data, h.data
}
