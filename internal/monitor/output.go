package monitor

import (
	"log/slog"
	"sync"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/meter"
	"flowprobe/internal/sink"
)

// Output is the state of one sink.
type Output struct {
	sink.Report
	Queued  uint64 // records between the workers and the sink
	Stalled bool   // the sink has been busy with one batch for too long
}

// watchedSink wraps a sink, and keeps a copy of its report where other goroutines can read it.
type watchedSink struct {
	sink.Sink

	mu          sync.Mutex              // guards the fields below
	report      sink.Report             // as of the end of the latest batch
	overflow    uint64                  // the records in report.Lost that were lost to a full queue
	queue       func() meter.QueueState // nil until the first batch
	busySince   time.Time               // zero between batches
	logged      uint64                  // the queue's count of lost records at the latest warning
	loggedCause string                  // the cause in that warning
	log         *throttle.Log           // replaced for each new cause, so that it is logged at once
}

// logOverflow warns if the sink's queue has lost records since the last call. The sink itself would
// learn of the loss only after it has worked through everything in its queue.
func (w *watchedSink) logOverflow() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.queue == nil || w.queue().Lost == w.logged {
		return
	}
	cause := w.report.OverflowCause()
	if cause != w.loggedCause {
		w.log = &throttle.Log{}
	}
	w.logged = w.queue().Lost
	w.loggedCause = cause
	w.log.Warn("records are being lost",
		slog.String("to", w.report.Name), slog.String("error", cause), slog.Uint64("lost", w.logged))
}

// Selection passes on the wrapped sink's selection of records, if it has one.
func (w *watchedSink) Selection() meter.Selection {
	if s, ok := w.Sink.(meter.Selective); ok {
		return s.Selection()
	}
	return meter.Selection{}
}

// Write writes to the wrapped sink, and then copies its report. It holds no lock during the write,
// so a sink that is stuck cannot block the monitor.
func (w *watchedSink) Write(b *flow.Batch, p *meter.Progress) error {
	w.mu.Lock()
	w.queue = p.Queue
	w.busySince = time.Now()
	w.mu.Unlock()
	err := w.Sink.Write(b, p)
	report := w.Report()
	w.mu.Lock()
	defer w.mu.Unlock()
	// A sink may take back records that it had counted as delivered. A Prometheus counter must not
	// fall, so the copy keeps its value until the sink's count has caught up.
	report.Delivered.Records = max(report.Delivered.Records, w.report.Delivered.Records)
	w.report = report
	w.overflow = p.Overflow.Records
	w.busySince = time.Time{}
	return err
}

// state returns the sink's latest report, brought up to date from its queue.
func (w *watchedSink) state() Output {
	w.mu.Lock()
	defer w.mu.Unlock()
	o := Output{Report: w.report, Stalled: !w.busySince.IsZero() && time.Since(w.busySince) > stuckAfter}
	if w.queue != nil { // a sink that is stuck cannot report what it goes on losing
		queue := w.queue()
		o.Queued = queue.Waiting
		o.Lost.Records += queue.Lost - w.overflow
	}
	return o
}
