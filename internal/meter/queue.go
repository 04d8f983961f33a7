package meter

import (
	"sync/atomic"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/wakeup"
)

type slot struct {
	batch    flow.Batch
	progress Progress
}

// queue is a ring that carries batches from one worker to one sink.
type queue struct {
	slots []slot
	// Storing a position publishes the slots before it to the other side.
	written, read atomic.Uint64
	filled        func() // tells the sink's side
	freed         wakeup.Signal
	waiting       atomic.Int64  // records
	lost          atomic.Uint64 // overflow.Records, for other goroutines
	Selection
	takes    bool       // the batch itself: no later queue wants records, and this one all
	overflow flow.Tally // the worker's own
}

func newQueue(batches int, withMetadata bool, filled func()) *queue {
	q := &queue{slots: make([]slot, batches), filled: filled, freed: wakeup.New()}
	for i := range q.slots {
		q.slots[i].batch = flow.NewBatch(withMetadata)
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
	for at-q.read.Load() == uint64(len(q.slots)) {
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
	p := &q.slots[at%uint64(len(q.slots))]
	if q.takes { // b gets the slot's room in return
		p.batch, *b = *b, p.batch
	} else {
		p.batch.CopyFrom(b)
	}
	if q.Wanted != nil {
		p.batch.Records = p.batch.Records[:0]
		for i := range b.Records {
			if q.Wanted(&b.Records[i]) {
				p.batch.Records = append(p.batch.Records, b.Records[i])
			}
		}
	}
	p.progress = *progress
	p.progress.Overflow, p.progress.Waits = q.overflow, wait
	q.waiting.Add(int64(len(p.batch.Records)))
	q.written.Store(at + 1)
	q.filled()
}

// front returns the oldest slot, which is valid until pop, or nil.
func (q *queue) front() *slot {
	at := q.read.Load()
	if at == q.written.Load() {
		return nil
	}
	return &q.slots[at%uint64(len(q.slots))]
}

func (q *queue) pop() {
	q.waiting.Add(-int64(len(q.front().batch.Records)))
	q.read.Add(1)
	q.freed.Send()
}
