// Package capture yields batches of frames from capture files and from live
// interfaces.
package capture

import (
	"time"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/packet"
)

// patience is the longest that Read waits for a frame.
const patience = 100 * time.Millisecond

// Status is what a source knows besides its frames.
type Status struct {
	Drops     uint64      // frames that the kernel could not deliver
	CardDrops nic.Account // frames that never reached the kernel
	LinkGaps  uint64      // times that an interface was down or gone
	// Skew is how far the system clock has been stepped. Add it to the times
	// of frames, which run on steadily, to get the time of day.
	Skew int64
}

// Source is a stream of frames. One goroutine owns it; only Stop may be called
// from others.
type Source interface {
	// Read fills frames and returns how many. Their data is valid until the
	// next call. It returns 0 when there are none, after a moment if wait is
	// set, and 0 with io.EOF at the end.
	Read(frames []packet.Frame, wait bool) (int, error)
	// Now returns the time up to which all frames have been read. It is asked
	// when Read had none.
	Now() int64
	// Status may cost a system call.
	Status() Status
	// Stop ends the stream. Frames that are already captured are still read.
	Stop()
}
