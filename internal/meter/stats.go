package meter

import (
	"flowprobe/internal/capture/nic"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// Stats counts what the workers have seen since they started.
type Stats struct {
	packet.Counts
	Received    uint64                  // frames read, less those whose fate is still open
	Bytes       uint64                  // on the wire
	KernelDrops uint64                  // frames that never reached a worker
	NICDrops    nic.Account             // frames that never reached the kernel
	LinkGaps    uint64                  // times that an interface was down or gone
	EgressCut   uint64                  // packets whose egress interface found no room in a list
	Ended       [flow.EndReasons]uint64 // records made, by reason
	Flows       uint64                  // in the cache now
	Apps        app.Counts
	Aggregated  flood.Counts
}

// Records returns the number of flow records made.
func (s *Stats) Records() (n uint64) {
	for _, count := range s.Ended {
		n += count
	}
	return n
}

func (s *Stats) add(o *Stats) {
	s.Add(&o.Counts)
	s.Apps.Add(&o.Apps)
	s.Aggregated.Add(&o.Aggregated)
	for i := range s.Ended {
		s.Ended[i] += o.Ended[i]
	}
	s.Received += o.Received
	s.KernelDrops += o.KernelDrops
	s.NICDrops.Add(o.NICDrops)
	s.Bytes += o.Bytes
	s.LinkGaps += o.LinkGaps
	s.EgressCut += o.EgressCut
	s.Flows += o.Flows
}

// Progress is the state of the meter as of a batch of records. It travels
// with the batches, so a sink's view is consistent without any locking.
type Progress struct {
	Now      int64 // the meter's clock, in nanoseconds since 1970
	Stats    Stats
	Overflow flow.Tally // records that this sink's queue had no room for
	Slowest  int64      // the clock of the worker that is furthest behind
	Waits    bool       // the workers wait for room in the queues, as for a file, so none overflows
	// Queue returns the present state of this sink's queues. Any goroutine may call it, at any later time.
	Queue func() QueueState
}

// QueueState counts the records that wait for a sink, and those that found no room.
type QueueState struct{ Waiting, Lost uint64 }

// add merges the progress of one worker into p.
func (p *Progress) add(o *Progress) {
	p.Now = max(p.Now, o.Now)
	p.Slowest = min(p.Slowest, o.Now)
	p.Waits = p.Waits && o.Waits
	p.Stats.add(&o.Stats)
	p.Overflow.Add(o.Overflow)
}
