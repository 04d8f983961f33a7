package meter

import (
	"errors"
	"math"

	"flowprobe/internal/host/wakeup"
)

// dispatcher feeds one sink from the queues of all workers.
type dispatcher struct {
	sink   Sink
	queues []*queue          // one from each worker
	latest []Progress        // of each queue's latest batch
	total  Progress          // the sum of latest
	state  func() QueueState // queueState, bound once so that deliver doesn't allocate
	filled wakeup.Signal     // a queue has a new batch
	abort  func()            // ends the run
	err    error             // of the sink
}

// run delivers batches until done is closed and the queues are empty, and then closes the sink. If the sink fails,
// run aborts the meter and discards all further batches, so that no worker waits forever.
func (d *dispatcher) run(done <-chan struct{}) {
	for last := false; !last; {
		select {
		case <-d.filled:
		case <-done:
			last = true
		}
		d.deliverAll()
	}
	if err := d.sink.Close(&d.total); !errors.Is(err, d.err) { // Close may repeat the error of Write
		d.err = errors.Join(d.err, err)
	}
}

// deliverAll empties the queues.
func (d *dispatcher) deliverAll() {
	for d.deliver() {
		if d.err != nil {
			d.abort()
		}
	}
}

// queueState sums up the queues. Any goroutine may call it.
func (d *dispatcher) queueState() (s QueueState) {
	for _, q := range d.queues {
		s.Waiting += uint64(q.waiting.Load())
		s.Lost += q.lost.Load()
	}
	return s
}

// deliver passes on one batch of each queue, and reports whether there was any.
func (d *dispatcher) deliver() (delivered bool) {
	for i, q := range d.queues {
		oldest := q.front()
		if oldest == nil {
			continue
		}
		d.latest[i] = oldest.progress
		d.total = Progress{Slowest: math.MaxInt64, Waits: true, Queue: d.state}
		for j := range d.latest {
			d.total.add(&d.latest[j])
		}
		if d.err == nil {
			d.err = d.sink.Write(&oldest.batch, &d.total)
		}
		q.pop()
		delivered = true
	}
	return delivered
}
