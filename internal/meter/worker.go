package meter

import (
	"errors"
	"io"
	"time"

	"flowprobe/internal/capture"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache"
	"flowprobe/internal/packet"
)

// beat is how often, by the meter's clock, a worker hands over what it has.
const beat = int64(100 * time.Millisecond)

// worker owns one source, one decoder and one shard of the cache.
type worker struct {
	source  capture.Source
	decoder *packet.Decoder
	cache   *flowcache.Cache
	queues  []*queue // by sink
	wait    bool     // for a full queue

	frames   [packet.BatchSize]packet.Frame
	received uint64
	progress Progress
	beatAt   int64 // start of the current beat
}

func (w *worker) run() (err error) {
	for err == nil {
		err = w.step()
	}
	w.wait = true // capture has ended, so waiting costs no packets
	w.progress.Stats.KernelDrops = w.source.Drops()
	w.cache.Update(w.decoder.Overdue(w.progress.Now, true))
	w.cache.Drain(w.progress.Now)
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// step meters one batch of frames or, if none comes, keeps house.
func (w *worker) step() error {
	n, err := w.source.Read(w.frames[:])
	if err != nil {
		return err
	}
	if n == 0 {
		w.idle()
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
		w.handOver()
		w.beatAt = now - now%beat
	}
	n := 1
	for n < len(frames) && w.inBeat(frames[n].Time) {
		n++
	}
	w.progress.Now = max(w.beatAt, frames[n-1].Time)
	w.received += uint64(n)
	w.cache.Update(w.decoder.Decode(frames[:n]))
	w.keepHouse()
	return n
}

// inBeat also admits slightly earlier times: processors stamp frames
// independently, so they come a little out of order.
func (w *worker) inBeat(t int64) bool { return uint64(t-w.beatAt+beat) < uint64(2*beat) }

// idle expires flows while no frame is waiting.
func (w *worker) idle() {
	w.progress.Now = w.source.Now()
	for w.keepHouse() {
	}
	w.handOver()
}

// keepHouse does a bounded amount of expiry, and reports whether more is due.
func (w *worker) keepHouse() bool {
	w.cache.Update(w.decoder.Overdue(w.progress.Now, false))
	return w.cache.Sweep(w.progress.Now)
}

func (w *worker) handOver() {
	w.progress.Stats.KernelDrops = w.source.Drops()
	w.cache.Flush()
}

// emit takes a batch of records from the cache.
func (w *worker) emit(b *flow.Batch) {
	s := &w.progress.Stats
	s.Received = w.received - uint64(w.decoder.Held())
	s.Counts, s.Ended, s.Flows = w.decoder.Counts, w.cache.Ended(), uint64(w.cache.Len())
	for _, q := range w.queues {
		q.put(b, &w.progress, w.wait)
	}
}
