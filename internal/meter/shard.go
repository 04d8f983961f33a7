package meter

import (
	"slices"
	"time"

	"flowprobe/internal/capture"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// task is a shard's next piece of work: packets to count, and what to do then.
// The same tasks give the same records, whichever goroutine does them.
type task struct {
	totals  readTotals
	then    action
	wait    bool // a full queue makes the shard wait, instead of losing records
	packets flow.Descriptors
	// segments has the payload of each packet, if the shard reads applications.
	segments []packet.Segment
}

// action is what a shard does after counting a task's packets.
type action uint8

const (
	nothing   action = iota
	sweepOnce        // do a bounded amount of expiry
	sweepAll         // expire until the sweep has caught up
	flush            // emit the records so far; a pipeline publishes this and the next action at once
	drain            // export every flow; no task follows
)

// readTotals is what a worker has read, up to and including a task's packets.
type readTotals struct {
	now             int64  // by the source's clock
	received, bytes uint64 // frames, and their length on the wire
	held            int    // frames that the decoder is still holding
	counts          packet.Counts
}

// shard is a worker's part of the flow cache, and its queues to the sinks. It belongs to the goroutine that does
// its tasks.
type shard struct {
	cache  *flowcache.Cache
	apps   *app.Reader // or nil
	queues []*queue    // one for each sink
	task   *task       // the task that is being done
	behind bool        // the sweep has more to do, so the worker should not wait for frames
	stats  Stats       // as of the latest batch of records
	skew   int64       // added to the source's clock to get the time of day

	// These deal with overload: see overload.go.
	mayAggregate bool // a filling ring or queue alerts the flood guard
	sharesCPU    bool // the workers leave no CPU for the sinks
	ring         ringGauge
	ringHoldEnd  int64     // expiry waits until then, so that a burst of records does not overrun the ring
	files        fileGauge // its queue is nil unless capture is live and goes to files
}

// enableApps has the shard read application metadata, if any is wanted.
func (s *shard) enableApps(wanted app.Protocols, live bool) (err error) {
	if wanted == 0 {
		return nil
	}
	cfg := app.Config{Protocols: wanted}
	if live { // the reader is then limited to a share of the time
		start := time.Now()
		cfg.Clock = func() int64 { return int64(time.Since(start)) }
	}
	if s.apps, err = app.New(cfg, s.cache); err == nil {
		s.cache.SetInspector(s.apps)
	}
	return err
}

// do counts a task's packets, and then takes its action.
func (s *shard) do(t *task) {
	s.task = t
	if s.apps != nil {
		s.apps.Segments = t.segments
	}
	if t.packets.Len > 0 {
		s.cache.Update(&t.packets)
	}
	switch now := t.totals.now; t.then {
	case sweepOnce:
		holdsExpiry := s.files.queue != nil && s.watchFiles(now)
		s.behind = !holdsExpiry && now >= s.ringHoldEnd && s.cache.Sweep(now)
	case sweepAll:
		for s.behind = true; s.behind; {
			s.behind = s.cache.Sweep(now)
		}
	case flush:
		s.cache.Flush()
	case drain:
		s.cache.Drain(now)
	}
}

// setStatus records the status of a live source. The worker calls it directly, which is safe because such a source
// never has a pipeline.
func (s *shard) setStatus(status capture.Status) {
	s.stats.KernelDrops, s.stats.NICDrops = status.Drops, status.NICDrops
	s.stats.LinkGaps = status.LinkGaps
	s.skew = status.Skew
	s.cache.SetSkew(s.skew)
}

// skipLastCopy lets the last queue that wants records take each batch itself, if it wants all of them. It is only
// for sinks on the same CPU: refilling a batch that another core has read is slower than a copy.
func (s *shard) skipLastCopy() {
	for _, q := range slices.Backward(s.queues) {
		if !q.None {
			q.swapsBatches = q.Wanted == nil
			return
		}
	}
}

// emit puts a batch of records from the cache into every queue, with the statistics as of that batch.
func (s *shard) emit(b *flow.Batch) {
	totals, stats := &s.task.totals, &s.stats
	egress := s.cache.Egress()
	stats.Counts = totals.counts
	stats.Bytes = totals.bytes
	stats.Ended = s.cache.Ended()
	stats.Flows = uint64(s.cache.Len())
	stats.EgressCut = egress.Cut
	// Held fragments and packets seen only outbound have no fate yet, so they don't count as received. The
	// decoder has counted every outbound packet as metered, since only the cache can tell a copy.
	stats.Received = totals.received + stats.Split - uint64(totals.held) - egress.OutboundOnly
	stats.Fates[packet.Metered] -= egress.Copies + egress.OutboundOnly
	stats.Fates[packet.EgressCopy] = egress.Copies
	stats.Aggregated = s.cache.Guard().Counts.Shifted(s.skew)
	if s.apps != nil {
		stats.Apps = s.apps.Counts
	}
	progress := Progress{Now: totals.now + s.skew, Stats: *stats}
	for _, q := range s.queues {
		q.put(b, &progress, s.task.wait)
	}
}
