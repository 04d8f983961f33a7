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

// Beat is how often, by the meter's clock, a worker hands over what it has.
const Beat = int64(100 * time.Millisecond)

// worker owns one source, one decoder and one shard of the cache.
type worker struct {
	source      Source
	decoder     *packet.Decoder
	cache       *flowcache.Cache
	queues      []*queue // by sink
	idleTimeout int64
	wait        bool // for a full queue

	frames    [packet.BatchSize]packet.Frame
	behind    bool // with expiry
	received  uint64
	stats     Stats
	now, skew int64 // by the source's clock
	beatAt    int64 // start of the current beat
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

// step meters one batch of frames or, if none comes, keeps house.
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

// meter counts the leading frames that fall into one beat, and returns their
// number. Sinks thus see counters as of each beat's end, also when a sparse
// capture has hours in one batch.
func (w *worker) meter(frames []packet.Frame) int {
	if now := frames[0].Time; !w.inBeat(now) {
		if w.wait && w.cache.Len() > 0 && now-w.now > w.idleTimeout { // a capture's clock jumps over its silences
			w.beginBeat(w.now)
			w.idle(w.now + w.idleTimeout)
		}
		w.beginBeat(now)
	}
	n, bytes := 1, uint64(frames[0].Length)
	for ; n < len(frames) && w.inBeat(frames[n].Time); n++ {
		bytes += uint64(frames[n].Length)
	}
	w.stats.Bytes += bytes
	w.now = max(w.beatAt, frames[n-1].Time)
	w.received += uint64(n)
	w.cache.Update(w.decoder.Decode(frames[:n]))
	w.keepHouse()
	return n
}

// inBeat also admits slightly earlier times: processors stamp frames
// independently, so they come a little out of order.
func (w *worker) inBeat(t int64) bool { return uint64(t-w.beatAt+Beat) < uint64(2*Beat) }

// idle expires flows while no frame is waiting.
func (w *worker) idle(now int64) {
	w.now = now
	// Live, each step of expiry is followed by a look at the ring.
	w.keepHouse()
	for w.behind && w.wait {
		w.keepHouse()
	}
	if !w.inBeat(w.now) || w.wait {
		w.beginBeat(w.now)
	}
}

// keepHouse does a bounded amount of expiry.
func (w *worker) keepHouse() {
	w.cache.Update(w.decoder.Overdue(w.now, false))
	w.behind = w.cache.Sweep(w.now)
}

// beginBeat hands over what the beat before has left.
func (w *worker) beginBeat(now int64) {
	w.takeStatus()
	w.cache.Flush()
	w.beatAt = now - now%Beat
}

func (w *worker) takeStatus() {
	live, isLive := w.source.(liveSource)
	if !isLive {
		return
	}
	status := live.Status()
	w.stats.KernelDrops, w.stats.CardDrops = status.Drops, status.CardDrops
	w.stats.LinkGaps, w.skew = status.LinkGaps, status.Skew
	w.cache.SetSkew(w.skew)
}

// emit takes a batch of records from the cache.
func (w *worker) emit(b *flow.Batch) {
	s, egress := &w.stats, w.cache.Egress()
	s.Counts, s.Ended, s.Flows, s.EgressCut = w.decoder.Counts, w.cache.Ended(), uint64(w.cache.Len()), egress.Cut
	s.Received = w.received + s.Split - uint64(w.decoder.Held()) - egress.Unsettled
	s.Fates[packet.Metered] -= egress.Copies + egress.Unsettled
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
