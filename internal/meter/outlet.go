package meter

import (
	"errors"
	"math"

	"flowprobe/internal/flow"
)

// Sink takes expired flows. Each sink is called from a goroutine of its own.
type Sink interface {
	// Write takes a batch, which is valid until it returns. Batches come
	// several times a second, empty if need be, so a sink needs no timer. An
	// error ends the run.
	Write(*flow.Batch, *Progress) error
	// Close follows the last Write, also one that failed.
	Close(*Progress) error
}

// Selective is a Sink that may want only some records. The others never enter
// its queue, so they don't count among its losses.
type Selective interface {
	Selection() Selection
}

// Selection is the records that a sink wants. The zero value is all.
type Selection struct {
	None   bool                    // only the counters
	Wanted func(*flow.Record) bool // the workers call it
}

// outlet feeds one sink from the queues of all workers.
type outlet struct {
	sink   Sink
	queues []*queue
	latest []Progress // by queue
	total  Progress
	state  func() QueueState
	filled bell
	err    error
}

// run delivers until the workers are done. It calls abort if the sink fails,
// and then discards, so that no worker waits forever.
func (o *outlet) run(done <-chan struct{}, abort func()) {
	for last := false; !last; {
		select {
		case <-o.filled:
		case <-done:
			last = true
		}
		for o.deliver() {
			if o.err != nil {
				abort()
			}
		}
	}
	if err := o.sink.Close(&o.total); !errors.Is(err, o.err) {
		o.err = errors.Join(o.err, err)
	}
}

func (o *outlet) queueState() (s QueueState) {
	for _, q := range o.queues {
		s.Waiting, s.Lost = s.Waiting+uint64(q.waiting.Load()), s.Lost+q.lost.Load()
	}
	return s
}

// deliver passes on one batch of each queue, and reports whether there was any.
func (o *outlet) deliver() (some bool) {
	for i, q := range o.queues {
		p := q.front()
		if p == nil {
			continue
		}
		o.latest[i], o.total = p.progress, Progress{Slowest: math.MaxInt64, Queue: o.state}
		for j := range o.latest {
			o.total.add(&o.latest[j])
		}
		if o.err == nil {
			o.err = o.sink.Write(&p.batch, &o.total)
		}
		q.pop()
		some = true
	}
	return some
}
