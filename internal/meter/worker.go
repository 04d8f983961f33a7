package meter

import (
	"errors"
	"io"
	"os"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/flow"
	"flowprobe/internal/packet"
)

// FlushInterval is how often, by the meter's clock, a worker hands over what it has.
const FlushInterval = int64(100 * time.Millisecond)

// worker reads and decodes one source, and tells its shard what to do.
type worker struct {
	source      Source
	live        liveSource // the source, if it is one
	ring        ringSource // likewise
	decoder     *packet.Decoder
	shard       *shard
	pipeline    *pipeline // nil if the shard works on this goroutine
	idleTimeout int64

	frames        [packet.BatchSize]packet.Frame
	task          task             // the next
	kept          flow.Descriptors // while earlier packets go ahead
	intervalStart int64            // start of the current interval
}

func (w *worker) run() (err error) {
	for err == nil {
		err = w.step()
	}
	w.task.wait = true // capture has ended, so waiting costs no packets
	w.takeStatus()
	w.count(w.decoder.Overdue(w.task.account.now, true))
	w.submit(drain)
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// step meters one batch of frames or, if none comes, expires flows.
func (w *worker) step() error {
	n, err := w.source.Read(w.frames[:], w.pipeline != nil || !w.shard.behind)
	if err != nil {
		return err
	}
	if w.ring != nil {
		w.shard.watchRing(w.ring.Backlog(), w.task.account.now)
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
	a := &w.task.account
	if now := frames[0].Time; !w.inInterval(now) {
		if w.task.wait && now-a.now > w.idleTimeout && w.hasFlows() { // a capture's clock jumps over its silences
			w.beginInterval(a.now)
			w.idle(a.now + w.idleTimeout)
		}
		w.beginInterval(now)
	}
	n, bytes := 1, uint64(frames[0].Length)
	for ; n < len(frames) && w.inInterval(frames[n].Time); n++ {
		bytes += uint64(frames[n].Length)
	}
	a.now, a.received, a.bytes = max(w.intervalStart, frames[n-1].Time), a.received+uint64(n), a.bytes+bytes
	if released := w.decoder.Decode(frames[:n], &w.task.packets); len(released) > 0 {
		w.kept = w.task.packets
		w.count(released)
		w.task.packets = w.kept
	}
	if w.decoder.Held() == 0 {
		w.submit(sweepOnce)
	} else {
		w.submit(nothing)
		w.expire(sweepOnce)
	}
	return n
}

// inInterval also admits slightly earlier times: processors stamp frames
// independently, so they come a little out of order.
func (w *worker) inInterval(t int64) bool {
	return uint64(t-w.intervalStart+FlushInterval) < uint64(2*FlushInterval)
}

// idle expires flows while no frame is waiting.
func (w *worker) idle(now int64) {
	w.task.account.now = now
	if w.task.wait {
		w.expire(sweepAll)
	} else { // each step of expiry is followed by a look at the ring
		w.expire(sweepOnce)
	}
	if !w.inInterval(now) || w.task.wait {
		w.beginInterval(now)
	}
}

func (w *worker) expire(how action) {
	w.count(w.decoder.Overdue(w.task.account.now, false))
	w.submit(how)
}

// beginInterval hands over what the interval before has left.
func (w *worker) beginInterval(now int64) {
	w.takeStatus()
	w.submit(flush)
	w.intervalStart = now - now%FlushInterval
}

func (w *worker) takeStatus() {
	if w.live != nil {
		w.shard.note(w.live.Status())
	}
}

// count submits fragments that have waited.
func (w *worker) count(packets []flow.Packet) {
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

// submit hands the task over, with any packets that it has been given.
func (w *worker) submit(then action) {
	t := &w.task
	t.account.counts, t.account.held, t.then = w.decoder.Counts, w.decoder.Held(), then
	if w.pipeline == nil {
		w.shard.do(t)
	} else {
		w.pipeline.submit(t, then >= flush)
	}
	t.packets.Len = 0
}

func (w *worker) hasFlows() bool {
	if w.pipeline != nil {
		w.pipeline.await(0)
	}
	return w.shard.cache.Len() > 0
}

// pin binds the calling goroutine to a processor for the rest of its life.
func pin(cpu int) error {
	var set unix.CPUSet
	set.Set(cpu)
	runtime.LockOSThread()
	return os.NewSyscallError("pin a worker", unix.SchedSetaffinity(0, &set))
}
