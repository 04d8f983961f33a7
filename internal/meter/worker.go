package meter

import (
	"errors"
	"io"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache"
	"flowprobe/internal/packet"
)

// FlushInterval is how often, by the meter's clock, a worker hands over what it has.
const FlushInterval = int64(100 * time.Millisecond)

// worker owns one source, one decoder and one shard of the cache.
type worker struct {
	source      Source
	live        liveSource // the source, if it is one
	decoder     *packet.Decoder
	cache       *flowcache.Cache
	queues      []*queue // by sink
	idleTimeout int64
	wait        bool // for a full queue

	frames        [packet.BatchSize]packet.Frame
	behind        bool // with expiry
	received      uint64
	stats         Stats
	now, skew     int64 // by the source's clock
	intervalStart int64 // start of the current interval
}

func (w *worker) run() (err error) {
	for err == nil {
		err = w.step()
	}
	w.wait = true // capture has ended, so waiting costs no packets
	w.takeStatus()
	w.cache.Update(w.decoder.Overdue(w.now, true))
	w.cache.Drain(w.now)
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// step meters one batch of frames or, if none comes, expires flows.
func (w *worker) step() error {
	n, err := w.source.Read(w.frames[:], !w.behind)
	if err != nil {
		return err
	}
	if n == 0 {
		w.idle(w.source.Now())
	}
	for frames := w.frames[:n]; len(frames) > 0; {
		frames = frames[w.meter(frames):]
	}
	return nil
}

// meter counts the leading frames that fall into one interval, and returns their
// number. Sinks thus see counters as of each interval's end, also when a sparse
// capture has hours in one batch.
func (w *worker) meter(frames []packet.Frame) int {
	if now := frames[0].Time; !w.inInterval(now) {
		if w.wait && w.cache.Len() > 0 && now-w.now > w.idleTimeout { // a capture's clock jumps over its silences
			w.beginInterval(w.now)
			w.idle(w.now + w.idleTimeout)
		}
		w.beginInterval(now)
	}
	n, bytes := 1, uint64(frames[0].Length)
	for ; n < len(frames) && w.inInterval(frames[n].Time); n++ {
		bytes += uint64(frames[n].Length)
	}
	w.stats.Bytes += bytes
	w.now = max(w.intervalStart, frames[n-1].Time)
	w.received += uint64(n)
	w.cache.Update(w.decoder.Decode(frames[:n]))
	w.expireSome()
	return n
}

// inInterval also admits slightly earlier times: processors stamp frames
// independently, so they come a little out of order.
func (w *worker) inInterval(t int64) bool {
	return uint64(t-w.intervalStart+FlushInterval) < uint64(2*FlushInterval)
}

// idle expires flows while no frame is waiting.
func (w *worker) idle(now int64) {
	w.now = now
	// Live, each step of expiry is followed by a look at the ring.
	w.expireSome()
	for w.behind && w.wait {
		w.expireSome()
	}
	if !w.inInterval(w.now) || w.wait {
		w.beginInterval(w.now)
	}
}

// expireSome does a bounded amount of expiry.
func (w *worker) expireSome() {
	w.cache.Update(w.decoder.Overdue(w.now, false))
	w.behind = w.cache.Sweep(w.now)
}

// beginInterval hands over what the interval before has left.
func (w *worker) beginInterval(now int64) {
	w.takeStatus()
	w.cache.Flush()
	w.intervalStart = now - now%FlushInterval
}

func (w *worker) takeStatus() {
	if w.live == nil {
		return
	}
	status := w.live.Status()
	w.stats.KernelDrops, w.stats.CardDrops = status.Drops, status.CardDrops
	w.stats.LinkGaps, w.skew = status.LinkGaps, status.Skew
	w.cache.SetSkew(w.skew)
}

// emit takes a batch of records from the cache.
func (w *worker) emit(b *flow.Batch) {
	s, egress := &w.stats, w.cache.Egress()
	s.Counts, s.Ended, s.Flows, s.EgressCut = w.decoder.Counts, w.cache.Ended(), uint64(w.cache.Len()), egress.Cut
	s.Received = w.received + s.Split - uint64(w.decoder.Held()) - egress.OutboundOnly
	s.Fates[packet.Metered] -= egress.Copies + egress.OutboundOnly
	s.Fates[packet.EgressCopy] = egress.Copies
	progress := Progress{Now: w.now + w.skew, Stats: *s}
	for _, q := range w.queues {
		q.put(b, &progress, w.wait)
	}
}

// pin binds the calling goroutine to a processor for the rest of its life.
func pin(cpu int) error {
	var set unix.CPUSet
	set.Set(cpu)
	runtime.LockOSThread()
	return os.NewSyscallError("pin a worker", unix.SchedSetaffinity(0, &set))
}
