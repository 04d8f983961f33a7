package source

// This file spreads a file's records over the cores. The workers take turns to
// read a batch of sets, and each then works on its own, which is in its own
// core's cache. Whatever changes the session waits until all batches are done.

import (
	"io"
	"runtime"
	"sync"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

const (
	batchBytes = 448 << 10
	maxWorkers = 16
)

// Worker takes some of the records. One goroutine at a time calls it.
type Worker interface {
	// Take gets a record that may lack its Values, until Fill.
	Take(r *ipfix.Record, viewOf view.Lazy)
	// Commit follows some records. Those of all workers are committed one after
	// another, in the order of the input. An error ends the reading.
	Commit() error
}

// ReadInParallel is Read with a Worker for each core. Their views have only some
// parts. Records with running totals all go to the first.
func (b *Batch) ReadInParallel(parts view.Parts, newWorker func() Worker) error {
	return b.inParallel(parts, newWorker, b.Read)
}

func (b *Batch) inParallel(parts view.Parts, newWorker func() Worker, read func(RecordFunc) error) error {
	first := newWorker()
	if !b.Merge {
		b.crew = &crew{parts: parts, newWorker: newWorker, hands: []*hand{{worker: first}}}
		b.crew.committed.L = &b.crew.order
		defer func() { b.crew = nil }()
	}
	return read(func(r *ipfix.Record, viewOf view.Lazy) error {
		first.Take(r, viewOf)
		return first.Commit()
	})
}

type crew struct {
	parts     view.Parts
	newWorker func() Worker
	hands     []*hand

	// Whoever has the turn reads.
	turn    sync.Mutex
	stream  *stream
	reader  *filereader.Reader
	current *hand
	tickets uint64
	plain   [7]*ipfix.Template // that have no running totals

	order     sync.Mutex
	committed sync.Cond
	serving   uint64 // the ticket that may commit
	err       error
}

func (c *crew) read(s *stream, reader *filereader.Reader, content io.Reader) error {
	c.stream, c.reader, c.err = s, reader, nil
	reader.Session.OnSet, reader.Session.BeforeChange = c.add, c.settle
	reader.OnDamage = func(d *filereader.Damage) {
		c.settle()
		s.damage(d)
	}
	reader.Begin(content)
	var helping sync.WaitGroup
	for i, first := 0, c.hand(0); c.work(first); i++ { // a small file needs no helpers
		for h := 1; i == 0 && h < min(runtime.GOMAXPROCS(0), maxWorkers); h++ {
			helper := c.hand(h)
			helping.Go(func() {
				for more := true; more; {
					more = c.work(helper)
				}
			})
		}
	}
	helping.Wait()
	if c.err != nil && s.err == nil {
		s.err = stopError{c.err}
	}
	return reader.Err()
}

// hand makes one ready for the current file.
func (c *crew) hand(i int) *hand {
	if i == len(c.hands) {
		c.hands = append(c.hands, &hand{worker: c.newWorker()})
	}
	h, s := c.hands[i], c.stream
	h.sieve.Source, h.record.Session = s.Source, &c.reader.Session
	if h.buffer == nil {
		h.buffer = make([]byte, batchBytes+ipfix.MaxMessage+ipfix.HeaderLength)
	}
	h.narrow, h.wide = s.viewer.Narrow(s.parts()), s.viewer.Narrow(c.parts)
	return h
}

// work does one batch, and reports whether there may be more.
func (c *crew) work(h *hand) (more bool) {
	c.turn.Lock()
	c.current, h.ticket = h, c.tickets
	c.tickets++
	c.reader.Lend(h.buffer, c.settle)
	more = true
	for end := c.reader.Offset() + batchBytes; more && c.reader.Offset() < end; {
		more = c.reader.Next()
	}
	c.turn.Unlock()
	return c.finish(h, 1) && more
}

// add takes a set into the batch of whoever is reading.
func (c *crew) add(set *ipfix.DataSet) bool {
	if len(set.Content) < set.Shortest() { // it is only padding
		return true
	}
	if plain := &c.plain[set.ID%7]; *plain != set.Template {
		if c.stream.viewer.HasTotals(set.Template) {
			c.settle()
			return false
		}
		*plain = set.Template
	}
	c.current.sets = append(c.current.sets, batchedSet{*set, c.reader.Offset()})
	return true
}

// settle returns when all that was read is committed. The turn is held.
func (c *crew) settle() {
	if !c.finish(c.current, 0) && c.stream.err == nil {
		c.stream.err = stopError{c.err}
	}
}

// finish works on a batch, and commits it in its turn. It then lets so many more tickets be served.
func (c *crew) finish(h *hand, advance uint64) (ok bool) {
	h.takeAll()
	c.order.Lock()
	defer c.order.Unlock()
	for c.serving != h.ticket {
		c.committed.Wait()
	}
	if c.err == nil && len(h.sets) > 0 {
		for _, err := range h.damages {
			c.stream.damage(err)
		}
		c.err = h.worker.Commit()
	}
	h.sets, h.damages = h.sets[:0], nil
	c.serving += advance
	c.committed.Broadcast()
	return c.err == nil
}
