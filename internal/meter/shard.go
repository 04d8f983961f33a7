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
	account account
	then    action
	wait    bool // for a full queue
	packets flow.Descriptors
	// segments are those of the packets, if the shard inspects them.
	segments []packet.Segment
}

type action uint8

const (
	nothing   action = iota
	sweepOnce        // a bounded amount of expiry
	sweepAll
	flush
	drain // the last
)

// account is what a worker has read, up to and including a task's packets.
type account struct {
	now             int64 // by the source's clock
	received, bytes uint64
	held            int
	counts          packet.Counts
}

// shard is a worker's part of the flow cache, and its queues to the sinks.
type shard struct {
	cache  *flowcache.Cache
	apps   *app.Reader // or nil
	queues []*queue    // by sink
	task   *task       // the current one
	behind bool        // with expiry
	stats  Stats
	skew   int64

	aggregates  bool // under overload
	sharesCPU   bool // with the sinks
	ring        ringGauge
	ringHoldEnd int64     // expiry waits until then, so that a burst of records does not overrun the ring
	files       fileGauge // it has no queue unless capture is live and goes to files
}

// inspect has the shard read application metadata, if any is wanted.
func (s *shard) inspect(wanted app.Protocols, live bool) (err error) {
	if wanted == 0 {
		return nil
	}
	cfg, start := app.Config{Protocols: wanted}, time.Now()
	if live {
		cfg.Clock = func() int64 { return int64(time.Since(start)) }
	}
	if s.apps, err = app.New(cfg, s.cache); err == nil {
		s.cache.SetInspector(s.apps)
	}
	return err
}

func (s *shard) do(t *task) {
	s.task = t
	if s.apps != nil {
		s.apps.Segments = t.segments
	}
	if t.packets.Len > 0 {
		s.cache.Update(&t.packets)
	}
	switch now := t.account.now; t.then {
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

// note takes the status of a live source, which never has a pipeline.
func (s *shard) note(status capture.Status) {
	s.stats.KernelDrops, s.stats.NICDrops = status.Drops, status.CardDrops
	s.stats.LinkGaps, s.skew = status.LinkGaps, status.Skew
	s.cache.SetSkew(s.skew)
}

// spareLastCopy lets the last queue that wants records take each batch itself. It is
// for sinks on the same CPU: filling a batch that another core has read is slower than a copy.
func (s *shard) spareLastCopy() {
	for _, q := range slices.Backward(s.queues) {
		if !q.None {
			q.takes = q.Wanted == nil
			return
		}
	}
}

// emit takes a batch of records from the cache.
func (s *shard) emit(b *flow.Batch) {
	a, stats, egress := &s.task.account, &s.stats, s.cache.Egress()
	stats.Counts, stats.Bytes = a.counts, a.bytes
	stats.Ended, stats.Flows, stats.EgressCut = s.cache.Ended(), uint64(s.cache.Len()), egress.Cut
	stats.Received = a.received + stats.Split - uint64(a.held) - egress.OutboundOnly
	stats.Fates[packet.Metered] -= egress.Copies + egress.OutboundOnly
	stats.Fates[packet.EgressCopy] = egress.Copies
	stats.Aggregated = s.cache.Guard().Counts.Shifted(s.skew)
	if s.apps != nil {
		stats.Apps = s.apps.Counts
	}
	progress := Progress{Now: a.now + s.skew, Stats: *stats}
	for _, q := range s.queues {
		q.put(b, &progress, s.task.wait)
	}
}
