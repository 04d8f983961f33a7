package meter

import (
	"errors"
	"math"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/wakeup"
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

// Store is a Sink that may write to this host's files. If it falls behind, floods are aggregated.
// A slow collector has no such effect, since it would take detail from the other sinks too.
type Store interface {
	WritesFiles() bool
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

// dispatcher feeds one sink from the queues of all workers.
type dispatcher struct {
	sink   Sink
	queues []*queue
	latest []Progress // by queue
	total  Progress
	state  func() QueueState
	filled wakeup.Signal
	abort  func() // ends the run
	err    error
}

// run delivers until the workers are done. If the sink fails, it aborts,
// and then discards, so that no worker waits forever.
func (d *dispatcher) run(done <-chan struct{}) {
	for last := false; !last; {
		select {
		case <-d.filled:
		case <-done:
			last = true
		}
		d.deliverAll()
	}
	if err := d.sink.Close(&d.total); !errors.Is(err, d.err) {
		d.err = errors.Join(d.err, err)
	}
}

func (d *dispatcher) deliverAll() {
	for d.deliver() {
		if d.err != nil {
			d.abort()
		}
	}
}

func (d *dispatcher) queueState() (s QueueState) {
	for _, q := range d.queues {
		s.Waiting, s.Lost = s.Waiting+uint64(q.waiting.Load()), s.Lost+q.lost.Load()
	}
	return s
}

// deliver passes on one batch of each queue, and reports whether there was any.
func (d *dispatcher) deliver() (some bool) {
	for i, q := range d.queues {
		p := q.front()
		if p == nil {
			continue
		}
		d.latest[i], d.total = p.progress, Progress{Slowest: math.MaxInt64, Waits: true, Queue: d.state}
		for j := range d.latest {
			d.total.add(&d.latest[j])
		}
		if d.err == nil {
			d.err = d.sink.Write(&p.batch, &d.total)
		}
		q.pop()
		some = true
	}
	return some
}
