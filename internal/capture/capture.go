// Package capture yields batches of frames from live interfaces, by AF_PACKET or by eBPF.
//
// A Port is an interface as the user names it. A link is the kernel's network device that has the
// port's name at the moment; it may go down, or be deleted and created again. OpenLive opens one of
// the two back ends (afpacket.go, ebpf.go) and returns a Live, which has a Source for each worker.
// A goroutine of the Live follows the links (links.go), attaches the back end to them (attach.go),
// and looks after the NICs under them (nics.go).
package capture

import (
	"time"

	"flowprobe/internal/capture/nic"
)

// maxWait is the longest that Read waits for a frame.
const maxWait = 100 * time.Millisecond

// Backlog says how far a worker is behind in its ring. All its fields count blocks of the ring.
type Backlog struct {
	Read    uint32 // taken by the worker so far; the count wraps around
	Waiting int    // written by the kernel, and not yet reached by the worker
	Room    int    // the value of Waiting at which frames are dropped
}

// Status holds a source's counters, which are totals since the start, and the state of its clock.
type Status struct {
	Drops    uint64      // frames that the kernel could not deliver
	NICDrops nic.Account // frames that a NIC discarded before the kernel had them
	LinkGaps uint64      // times that an interface was down or gone
	// Skew is how far the system clock has been stepped. Add it to the times
	// of frames, which run on steadily, to get the time of day.
	Skew int64
}
