// Package monitor tells how a running probe is doing: as Prometheus metrics, as
// a health check, and as figures for a terminal.
//
// It learns everything as one more sink, from the counters that travel with
// each batch, so asking it never touches the packet path.
package monitor

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/cli/escape"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/meter"
	"flowprobe/internal/sink"
)

// stuckAfter is how long a worker or a sink may go without a step.
const stuckAfter = 15 * time.Second

// Config is what a Monitor cannot learn from the meter.
type Config struct {
	Live     bool
	MaxFlows int
	// Links returns, for each interface, whether frames can arrive on it.
	Links func() map[string]bool
	// Expiry returns when the signing certificate runs out, or zero.
	Expiry func() time.Time
	// Stamps returns nil if no time-stamp tokens are asked for.
	Stamps func() *archive.Stamps
}

// Output is the state of one sink.
type Output struct {
	sink.Report
	Queued  uint64 // records between the workers and the sink
	Stalled bool   // it has been busy with one batch for too long
}

// Monitor watches one run. Any goroutine may ask it.
type Monitor struct {
	cfg     Config
	outputs []*watched
	notIP   notIPWatch // of the goroutine that writes the counters
	floods  floodWatch // likewise

	mu      sync.Mutex
	stats   meter.Stats
	flooded bool
	slowest int64     // the clock of the worker that is furthest behind,
	movedAt time.Time // and when that last moved
}

// New returns a monitor, and the sinks to give the meter in place of these.
func New(cfg Config, sinks []sink.Sink) (*Monitor, []meter.Sink) {
	m := &Monitor{cfg: cfg, floods: floodWatch{isLive: cfg.Live}, movedAt: time.Now()}
	var all []meter.Sink
	for _, s := range sinks {
		w := &watched{Sink: s, report: s.Report()}
		m.outputs, all = append(m.outputs, w), append(all, w)
	}
	return m, append(all, counters{m})
}

// counters is the sink that takes no records.
type counters struct{ *Monitor }

func (counters) Selection() meter.Selection { return meter.Selection{None: true} }

func (c counters) Close(p *meter.Progress) error {
	c.notIP.before = meter.Stats{}
	c.notIP.judge(&p.Stats, 1)
	c.floods.look(p, true)
	return c.Write(nil, p)
}

func (c counters) Write(_ *flow.Batch, p *meter.Progress) error {
	if c.cfg.Live {
		c.notIP.judge(&p.Stats, framesToJudge)
	}
	c.floods.look(p, false)
	for _, w := range c.outputs {
		w.logOverflow()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats, c.flooded = p.Stats, c.floods.isOpen
	if p.Slowest != c.slowest {
		c.slowest, c.movedAt = p.Slowest, time.Now()
	}
	return nil
}

// watched is a sink whose report is kept where other goroutines can read it.
type watched struct {
	sink.Sink

	mu          sync.Mutex
	report      sink.Report
	overflow    uint64 // the records in report.Lost that its queue lost
	queue       func() meter.QueueState
	busySince   time.Time // zero between batches
	logged      uint64    // of the records that its queue lost
	loggedCause string
	log         *throttle.Log // for that cause
}

// logOverflow tells of a loss when it begins. The sink itself would hear of it only
// after all that is in its queue.
func (w *watched) logOverflow() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.queue == nil || w.queue().Lost == w.logged {
		return
	}
	if w.loggedCause != w.report.OverflowCause() {
		w.log = &throttle.Log{}
	}
	w.logged, w.loggedCause = w.queue().Lost, w.report.OverflowCause()
	w.log.Warn("records are being lost", slog.String("to", w.report.Name), slog.String("error", w.loggedCause), slog.Uint64("lost", w.logged))
}

func (w *watched) Selection() meter.Selection {
	if s, ok := w.Sink.(meter.Selective); ok {
		return s.Selection()
	}
	return meter.Selection{}
}

func (w *watched) Write(b *flow.Batch, p *meter.Progress) error {
	w.mu.Lock()
	w.queue, w.busySince = p.Queue, time.Now()
	w.mu.Unlock()
	err := w.Sink.Write(b, p)
	report := w.Report()
	w.mu.Lock()
	defer w.mu.Unlock()
	// A counter must not fall, so it rests until the sink has made up for what it took back.
	report.Delivered.Records = max(report.Delivered.Records, w.report.Delivered.Records)
	w.report, w.overflow, w.busySince = report, p.Overflow.Records, time.Time{}
	return err
}

// Stats returns the meter's counters.
func (m *Monitor) Stats() meter.Stats {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.stats
}

// IsFlooded reports whether new flows were aggregated in the last few seconds.
func (m *Monitor) IsFlooded() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.flooded
}

// Outputs returns the state of each sink.
func (m *Monitor) Outputs() (outputs []Output) {
	for _, w := range m.outputs {
		w.mu.Lock()
		o := Output{Report: w.report, Stalled: !w.busySince.IsZero() && time.Since(w.busySince) > stuckAfter}
		if w.queue != nil { // a sink that is stuck cannot report what it goes on losing
			state := w.queue()
			o.Queued, o.Lost.Records = state.Waiting, o.Lost.Records+state.Lost-w.overflow
		}
		w.mu.Unlock()
		outputs = append(outputs, o)
	}
	return outputs
}

// Metering reports whether every worker is making progress.
func (m *Monitor) Metering() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Since(m.movedAt) < stuckAfter
}

// Problems returns what keeps the probe from doing its job.
func (m *Monitor) Problems() (problems []string) {
	if !m.Metering() {
		problems = append(problems, "capture is stuck")
	}
	for name, up := range m.cfg.Links() {
		if !up {
			problems = append(problems, "interface "+name+" is down or gone")
		}
	}
	for _, o := range m.Outputs() {
		if o.Stalled {
			problems = append(problems, "output "+o.Name+" is stuck")
		} else if o.Failing {
			problems = append(problems, fmt.Sprintf("output %s is failing: %v", o.Name, o.Cause))
		}
	}
	if expiry := m.cfg.Expiry(); !expiry.IsZero() && time.Now().After(expiry) {
		problems = append(problems, "the certificate expired on "+expiry.Format(time.RFC3339)+", so new files do not verify (renew it, reload, and run `probe sign` on them)")
	}
	for i := range problems {
		problems[i] = escape.Printable(problems[i])
	}
	slices.Sort(problems)
	return problems
}
