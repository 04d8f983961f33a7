package meter

import (
	"errors"
	"io"
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/packet"
)

// FlushInterval is how often, by the meter's clock, a worker passes its records and counters to the sinks.
const FlushInterval = int64(100 * time.Millisecond)

// worker reads and decodes one source, and tells its shard what to do.
type worker struct {
	source      Source
	live        liveSource // the source if it is a liveSource, or else nil
	ring        ringSource // the source if it is a ringSource, or else nil
	files       *fileClock // nil unless the source is a fileSource
	decoder     *packet.Decoder
	shard       *shard
	pipeline    *pipeline // nil if the shard works on this goroutine
	idleTimeout int64

	frames        [packet.BatchSize]packet.Frame
	task          task             // the task that is being prepared
	savedPackets  flow.Descriptors // holds the task's packets while released ones are submitted ahead of them
	intervalStart int64            // when the current FlushInterval began
}

// run meters the source until it ends or fails, and then has the shard export every flow.
func (w *worker) run() (err error) {
	for err == nil {
		err = w.step()
	}
	if w.files != nil {
		w.files.finish()
	}
	w.task.wait = true // capture has ended, so waiting costs no packets
	w.updateStatus()
	w.submitReleased(w.decoder.Overdue(w.task.totals.now, true))
	w.submit(drain)
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// step meters one batch of frames or, if none comes, expires flows.
func (w *worker) step() error {
	mayWait := w.pipeline != nil || !w.shard.behind // with a pipeline, the shard's state is another goroutine's
	n, err := w.source.Read(w.frames[:], mayWait)
	if err != nil {
		return err
	}
	if w.ring != nil {
		w.shard.watchRing(w.ring.Backlog(), w.task.totals.now)
	}
	if w.files != nil {
		w.files.take(w.frames[:n])
		if n == 0 {
			w.idle(w.files.now)
		}
		return nil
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
	totals := &w.task.totals
	if now := frames[0].Time; !w.inInterval(now) {
		// A file's clock jumps over its silences, so expire the flows that timed out during this one.
		if w.task.wait && now-totals.now > w.idleTimeout && w.hasFlows() {
			w.beginInterval(totals.now)
			w.idle(totals.now + w.idleTimeout)
		}
		w.beginInterval(now)
	}
	n := 1
	bytes := uint64(frames[0].Length)
	for ; n < len(frames) && w.inInterval(frames[n].Time); n++ {
		bytes += uint64(frames[n].Length)
	}
	totals.now = max(w.intervalStart, frames[n-1].Time)
	totals.received += uint64(n)
	totals.bytes += bytes
	if released := w.decoder.Decode(frames[:n], &w.task.packets); len(released) > 0 {
		w.savedPackets = w.task.packets
		w.submitReleased(released)
		w.task.packets = w.savedPackets
	}
	if w.decoder.Held() == 0 {
		w.submit(sweepOnce)
	} else {
		w.submit(nothing)
		w.expire(sweepOnce)
	}
	return n
}

// inInterval reports whether t belongs to the current interval. It also admits times up to an interval earlier:
// CPUs stamp frames independently, so frames come a little out of order.
func (w *worker) inInterval(t int64) bool {
	return uint64(t-w.intervalStart+FlushInterval) < uint64(2*FlushInterval)
}

// idle expires flows while no frame is waiting.
func (w *worker) idle(now int64) {
	w.task.totals.now = now
	if w.task.wait {
		w.expire(sweepAll)
	} else { // each step of expiry is followed by a look at the ring
		w.expire(sweepOnce)
	}
	if !w.inInterval(now) || w.task.wait {
		w.beginInterval(now)
	}
}

// expire submits the fragments that have waited too long for their first, and then a task with the given sweep.
func (w *worker) expire(how action) {
	w.submitReleased(w.decoder.Overdue(w.task.totals.now, false))
	w.submit(how)
}

// beginInterval flushes the records of the previous interval, and begins the interval that holds now.
func (w *worker) beginInterval(now int64) {
	w.updateStatus()
	w.submit(flush)
	w.intervalStart = now - now%FlushInterval
}

// updateStatus passes the losses and the clock skew of a live source to the shard.
func (w *worker) updateStatus() {
	if w.live != nil {
		w.shard.setStatus(w.live.Status())
	}
}

// submitReleased submits the packets that the decoder returns outside a batch, such as fragments that have waited.
// It overwrites the packets of the task.
func (w *worker) submitReleased(packets []flow.Packet) {
	w.task.segments = w.decoder.Released
	for chunk := range slices.Chunk(packets, flow.MaxDescriptors) {
		for i := range chunk {
			w.decoder.Interner.Pack(&chunk[i], &w.task.packets, i)
		}
		w.task.packets.Len = len(chunk)
		w.submit(nothing)
		w.task.segments = w.task.segments[min(len(chunk), len(w.task.segments)):]
	}
	w.task.segments = w.decoder.Segments
}

// submit gives the shard the task, with its packets and the action to follow them, and leaves the task without
// packets.
func (w *worker) submit(then action) {
	t := &w.task
	t.totals.counts = w.decoder.Counts
	t.totals.held = w.decoder.Held()
	t.then = then
	if w.pipeline == nil {
		w.shard.do(t)
	} else {
		w.pipeline.submit(t, then >= flush)
	}
	t.packets.Len = 0
}

// hasFlows reports whether the cache holds any flow. With a pipeline, it first waits until the shard is idle.
func (w *worker) hasFlows() bool {
	if w.pipeline != nil {
		w.pipeline.await(0)
	}
	return w.shard.cache.Len() > 0
}
