package meter

import (
	"sync/atomic"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/wakeup"
)

// slot is a batch in a queue, with the worker's state as of that batch.
type slot struct {
	batch    flow.Batch
	progress Progress
}

// queue is a ring that carries batches from one worker to one sink. Only the worker's shard calls put, and only
// the sink's dispatcher calls front and pop.
type queue struct {
	slots []slot
	// written and read count batches. Storing either one publishes the slots before it to the other side.
	written, read atomic.Uint64
	filled        func()        // tells the dispatcher of a new batch
	freed         wakeup.Signal // tells a waiting put of a free slot
	waiting       atomic.Int64  // the records in the queue
	lost          atomic.Uint64 // overflow.Records, for other goroutines
	Selection
	// swapsBatches has put take the batch itself instead of a copy. It is set only if this queue wants all
	// records, and no later queue of the shard wants any.
	swapsBatches bool
	overflow     flow.Tally // the records that found no room; only the shard touches it
}

func newQueue(batches int, withMetadata bool, filled func()) *queue {
	q := &queue{slots: make([]slot, batches), filled: filled, freed: wakeup.New()}
	for i := range q.slots {
		q.slots[i].batch = flow.NewBatch(withMetadata)
	}
	return q
}

// put adds the selected records of b to the queue. If the queue is full, put either waits or counts the records as
// lost. With swapsBatches, b is left with the stale contents of a slot.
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
	to := &q.slots[at%uint64(len(q.slots))]
	if q.swapsBatches {
		to.batch, *b = *b, to.batch
	} else {
		to.batch.CopyFrom(b)
	}
	if q.Wanted != nil {
		to.batch.Records = to.batch.Records[:0]
		for i := range b.Records {
			if q.Wanted(&b.Records[i]) {
				to.batch.Records = append(to.batch.Records, b.Records[i])
			}
		}
	}
	to.progress = *progress
	to.progress.Overflow = q.overflow
	to.progress.Waits = wait
	q.waiting.Add(int64(len(to.batch.Records)))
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

// pop frees the oldest slot. The queue must not be empty.
func (q *queue) pop() {
	q.waiting.Add(-int64(len(q.front().batch.Records)))
	q.read.Add(1)
	q.freed.Send()
}
