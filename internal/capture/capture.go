// Package capture yields batches of frames from live interfaces, by AF_PACKET or
// by eBPF.
package capture

import (
	"time"

	"flowprobe/internal/capture/nic"
)

// maxWait is the longest that Read waits for a frame.
const maxWait = 100 * time.Millisecond

// Status is what a source knows besides its frames.
type Status struct {
	Drops     uint64      // frames that the kernel could not deliver
	CardDrops nic.Account // frames that never reached the kernel
	LinkGaps  uint64      // times that an interface was down or gone
	// Skew is how far the system clock has been stepped. Add it to the times
	// of frames, which run on steadily, to get the time of day.
	Skew int64
}
