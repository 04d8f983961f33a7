// Package parallel spreads the flow records of an IPFIX file over the CPUs, and keeps the output in order.
//
// Goroutines take turns to read a batch of data sets, each into its own buffer. Each then decodes and selects the
// records of its batch where they lie, which is in its own core's cache. Results are committed in the order in which
// the batches were read. Whatever changes the session, such as a template or an options record, first drains the
// pool: it waits until every batch is committed. The workers can therefore read the session without a lock.
package parallel

import (
	"io"
	"runtime"
	"sync"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/selector"
)

const (
	// batchBytes is how much of a file makes one batch. The last message may go beyond it.
	batchBytes = 448 << 10
	maxWorkers = 16
)

// Worker takes a share of the records. One goroutine at a time calls it.
type Worker interface {
	// Take gets a record, which may lack its Values until Fill is called. The record and its view are valid during
	// the call. Several workers are in Take at once, so it may change only the worker's own state.
	Take(r *ipfix.Record, viewOf view.Lazy)
	// Commit publishes the result of the records that were taken since the last call. The commits of all workers
	// run one after another, in the order of the input. An error ends the reading.
	Commit() error
}

// File is what a Pool needs to know of the file that it reads. Its functions are never called concurrently.
type File struct {
	// Viewer is the one that learns from the file's options records, which the reader still passes to its OnRecord.
	Viewer *view.Viewer
	// OnDamage is told what had to be skipped, in the order of the input.
	OnDamage func(error)
	// OnStop gets the error of a failed Commit, possibly more than once.
	OnStop func(error)
}

// Pool reads files with a Worker for each CPU, up to 16. The workers last from file to file; goroutines run only
// during Read, so there is nothing to close. One goroutine at a time may call its methods.
type Pool struct {
	criteria  selector.Criteria
	parts     view.Parts
	newWorker func() Worker
	batches   []*batch // one for each worker
	file      File

	// The goroutine that holds readMu has the turn to read.
	readMu     sync.Mutex
	reader     *filereader.Reader
	filling    *batch // the batch of that goroutine; nil outside Read
	nextTicket uint64

	// A batch may commit when its ticket is served.
	commitMu  sync.Mutex
	committed sync.Cond // signals a change of serving
	serving   uint64
	commitErr error // of the first Commit that failed in this file; none is called after it
}

// NewPool returns a Pool whose workers get the flows that meet the criteria, with views that have only the given
// parts. It makes the first worker at once, and the others when a file is large enough to need them.
func NewPool(criteria selector.Criteria, parts view.Parts, newWorker func() Worker) *Pool {
	p := &Pool{criteria: criteria, parts: parts, newWorker: newWorker}
	p.committed.L = &p.commitMu
	p.addWorker()
	return p
}

func (p *Pool) addWorker() {
	p.batches = append(p.batches, &batch{worker: p.newWorker(), selector: selector.Selector{Criteria: p.criteria}})
}

// TakeSerially gives a record to the first worker, and commits it. It is for the records that the pool does not
// take: those of other formats, and those that Read leaves to the reader's OnRecord.
func (p *Pool) TakeSerially(r *ipfix.Record, viewOf view.Lazy) error {
	first := p.batches[0].worker
	first.Take(r, viewOf)
	return first.Commit()
}

// Read is reader.ReadContent with the flow records spread over the workers. Some records still go to the reader's
// OnRecord, among them options records and flows with running totals, which must be seen in order. The pool is
// drained before those two kinds. Read replaces the reader's OnDamage by the file's.
func (p *Pool) Read(file File, reader *filereader.Reader, content io.Reader) error {
	p.file = file
	p.reader = reader
	p.commitErr = nil
	reader.Session.OnSet = p.addSet
	reader.Session.BeforeChange = p.drain
	reader.OnDamage = func(d *filereader.Damage) {
		p.drain()
		file.OnDamage(d)
	}
	reader.Begin(content)
	if first := p.prepareBatch(0); p.runBatch(first) { // a file that fits in one batch needs no more workers
		var others sync.WaitGroup
		for i := 1; i < min(runtime.GOMAXPROCS(0), maxWorkers); i++ {
			b := p.prepareBatch(i)
			others.Go(func() { p.runToEnd(b) })
		}
		p.runToEnd(first)
		others.Wait()
	}
	p.filling = nil
	if p.commitErr != nil {
		file.OnStop(p.commitErr)
	}
	return reader.Err()
}

// Drain commits all that has been read. During Read, only the Read method of the content may call it, for example
// before it waits for a pipe. At other times it does nothing.
func (p *Pool) Drain() {
	if p.filling != nil {
		p.drain()
	}
}

// prepareBatch returns the batch of worker i, set up for the current file.
func (p *Pool) prepareBatch(i int) *batch {
	if i == len(p.batches) {
		p.addWorker()
	}
	b := p.batches[i]
	if b.buffer == nil {
		b.buffer = make([]byte, batchBytes+ipfix.MaxMessage+ipfix.HeaderLength)
	}
	b.record.Session = &p.reader.Session
	b.selectorViewer = p.file.Viewer.Narrow(p.criteria.Parts())
	b.workerViewer = p.file.Viewer.Narrow(p.parts)
	return b
}

func (p *Pool) runToEnd(b *batch) {
	for more := true; more; {
		more = p.runBatch(b)
	}
}

// runBatch fills b from the file, works on it and commits it. It reports whether there may be more to do.
func (p *Pool) runBatch(b *batch) (more bool) {
	p.readMu.Lock()
	p.filling = b
	b.ticket = p.nextTicket
	p.nextTicket++
	p.reader.Lend(b.buffer, p.drain)
	more = true
	for end := p.reader.Offset() + batchBytes; more && p.reader.Offset() < end; {
		more = p.reader.Next()
	}
	p.readMu.Unlock()
	return p.finish(b, b.ticket+1) == nil && more
}

// addSet puts a set into the batch that is being filled. It refuses a set with running totals, which the session
// then decodes itself. The caller holds readMu.
func (p *Pool) addSet(set *ipfix.DataSet) (taken bool) {
	if len(set.Content) < set.Shortest() { // it is only padding
		return true
	}
	if p.file.Viewer.HasTotals(set.Template) {
		p.drain()
		return false
	}
	p.filling.sets = append(p.filling.sets, batchedSet{*set, p.reader.Offset()})
	return true
}

// drain returns when all that has been read is committed. The batch that is being filled keeps its ticket, so that it
// can go on. The caller holds readMu.
func (p *Pool) drain() {
	if err := p.finish(p.filling, p.filling.ticket); err != nil {
		p.file.OnStop(err)
	}
}

// finish gives the records of b to its worker, waits for the batches before it, commits it and empties it.
// It then serves nextTicket. It returns the error of the first Commit that has failed, in any batch.
func (p *Pool) finish(b *batch, nextTicket uint64) error {
	b.process()
	p.commitMu.Lock()
	defer p.commitMu.Unlock()
	for p.serving != b.ticket {
		p.committed.Wait()
	}
	if p.commitErr == nil && len(b.sets) > 0 {
		for _, err := range b.damage {
			p.file.OnDamage(err)
		}
		p.commitErr = b.worker.Commit()
	}
	b.sets = b.sets[:0]
	b.damage = nil
	p.serving = nextTicket
	p.committed.Broadcast()
	return p.commitErr
}
