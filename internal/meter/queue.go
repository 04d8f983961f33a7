package meter

import (
	"sync/atomic"

	"flowprobe/internal/flow"
)

// bell wakes a goroutine. Ringing never blocks, and a ring is never missed.
type bell chan struct{}

func newBell() bell { return make(bell, 1) }

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

type parcel struct {
	batch    flow.Batch
	progress Progress
}

// queue is a ring that carries batches from one worker to one sink.
type queue struct {
	parcels []parcel
	// Storing a position publishes the parcels before it to the other side.
	written, read atomic.Uint64
	filled, freed bell
	waiting       atomic.Int64  // records
	lost          atomic.Uint64 // overflow.Records, for other goroutines
	Selection
	overflow flow.Tally // the worker's own
}

func newQueue(batches int, filled bell) *queue {
	q := &queue{parcels: make([]parcel, batches), filled: filled, freed: newBell()}
	for i := range q.parcels {
		q.parcels[i].batch = flow.NewBatch()
	}
	return q
}

// put copies a batch into the queue. If it is full, put either waits or counts
// the batch as lost.
func (q *queue) put(b *flow.Batch, progress *Progress, wait bool) {
	at := q.written.Load()
	if q.None {
		b = &flow.Batch{}
	}
	if !wait && len(b.Records) == 0 && at != q.read.Load() {
		return // a busy sink needs its room for records
	}
	for at-q.read.Load() == uint64(len(q.parcels)) {
		if !wait {
			for i := range b.Records {
				if r := &b.Records[i]; q.Wanted == nil || q.Wanted(r) {
					q.overflow.Add(b.Tally(r))
				}
			}
			q.lost.Store(q.overflow.Records)
			return
		}
		<-q.freed
	}
	p := &q.parcels[at%uint64(len(q.parcels))]
	p.batch.CopyFrom(b)
	if q.Wanted != nil {
		p.batch.Records = p.batch.Records[:0]
		for i := range b.Records {
			if q.Wanted(&b.Records[i]) {
				p.batch.Records = append(p.batch.Records, b.Records[i])
			}
		}
	}
	p.progress = *progress
	p.progress.Overflow = q.overflow
	q.waiting.Add(int64(len(p.batch.Records)))
	q.written.Store(at + 1)
	q.filled.ring()
}

// front returns the oldest parcel, which is valid until pop, or nil.
func (q *queue) front() *parcel {
	at := q.read.Load()
	if at == q.written.Load() {
		return nil
	}
	return &q.parcels[at%uint64(len(q.parcels))]
}

func (q *queue) pop() {
	q.waiting.Add(-int64(len(q.front().batch.Records)))
	q.read.Add(1)
	q.freed.ring()
}
