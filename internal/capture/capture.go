// Package capture yields batches of frames from live interfaces, by AF_PACKET or
// by eBPF.
package capture

import (
	"time"

	"flowprobe/internal/capture/nic"
)

// maxWait is the longest that Read waits for a frame.
const maxWait = 100 * time.Millisecond

// Backlog says how far a worker is behind in its ring. All of it counts blocks.
type Backlog struct {
	Read    uint32 // so far; it wraps around
	Waiting int
	Room    int // the value of Waiting at which frames are dropped
}

// Status is what a source knows besides its frames.
type Status struct {
	Drops     uint64      // frames that the kernel could not deliver
	CardDrops nic.Account // frames that never reached the kernel
	LinkGaps  uint64      // times that an interface was down or gone
	// Skew is how far the system clock has been stepped. Add it to the times
	// of frames, which run on steadily, to get the time of day.
	Skew int64
}
