// Package monitor tells how a running probe is doing: as Prometheus metrics, as
// a health check, and as figures for a terminal.
//
// It learns everything as one more sink, from the counters that travel with
// each batch, so asking it never touches the packet path.
package monitor

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/archive/ship"
	"flowprobe/internal/archive/stamp"
	"flowprobe/internal/cli/escape"
	"flowprobe/internal/flow"
	"flowprobe/internal/meter"
	"flowprobe/internal/sink"
)

// stuckAfter is how long a worker or a sink may go without progress before it counts as stuck.
const stuckAfter = 15 * time.Second

// Config is what a Monitor cannot learn from the meter.
type Config struct {
	Live     bool // the frames come from interfaces, not from files
	MaxFlows int  // the capacity of the flow cache
	// Links returns, for each interface, whether frames can arrive on it.
	Links func() map[string]bool
	// Expiry returns when the signing certificate expires, or the zero time if there is none.
	Expiry func() time.Time
	// Stamps returns the counters of time-stamp tokens, or nil if no tokens are asked for.
	Stamps func() *stamp.Stamps
	// Shipper ships the sealed files. It may be nil.
	Shipper *ship.Queue
}

// Monitor watches one run. Any goroutine may call its methods. It starts no goroutine of its own,
// and needs no closing.
type Monitor struct {
	cfg     Config
	outputs []*watchedSink

	// Only the goroutine that writes to the statsSink uses these.
	notIP  notIPWatch
	floods floodWatch

	mu      sync.Mutex // guards the fields below
	stats   meter.Stats
	flooded bool
	slowest int64     // the clock of the worker that is furthest behind
	movedAt time.Time // when slowest last changed
}

// New returns a monitor, and the sinks to give the meter in place of the given ones: a wrapper for
// each, and then a sink through which the monitor gets the meter's counters.
func New(cfg Config, sinks []sink.Sink) (*Monitor, []meter.Sink) {
	m := &Monitor{cfg: cfg, floods: floodWatch{isLive: cfg.Live}, movedAt: time.Now()}
	var all []meter.Sink
	for _, s := range sinks {
		w := &watchedSink{Sink: s, report: s.Report()}
		m.outputs = append(m.outputs, w)
		all = append(all, w)
	}
	return m, append(all, statsSink{m})
}

// statsSink takes no records, and passes the meter's counters on to the Monitor.
type statsSink struct{ *Monitor }

func (statsSink) Selection() meter.Selection { return meter.Selection{None: true} }

func (s statsSink) Close(p *meter.Progress) error {
	s.notIP.before = meter.Stats{} // judge the run as a whole
	s.notIP.judge(&p.Stats, 1)
	s.floods.update(p, true)
	return s.Write(nil, p)
}

func (s statsSink) Write(_ *flow.Batch, p *meter.Progress) error {
	if s.cfg.Live {
		s.notIP.judge(&p.Stats, framesToJudge)
	}
	s.floods.update(p, false)
	for _, w := range s.outputs {
		w.logOverflow()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats = p.Stats
	s.flooded = s.floods.isOpen
	if p.Slowest != s.slowest {
		s.slowest, s.movedAt = p.Slowest, time.Now()
	}
	return nil
}

// Stats returns the meter's counters, as of the latest batch.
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
		outputs = append(outputs, w.state())
	}
	return outputs
}

// Metering reports whether every worker is making progress.
func (m *Monitor) Metering() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Since(m.movedAt) < stuckAfter
}

// Problems returns a sorted, printable line for each thing that keeps the probe from doing its job,
// or nil if it is healthy.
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
	problems = append(problems, m.cfg.Shipper.Stats().Problems()...)
	if expiry := m.cfg.Expiry(); !expiry.IsZero() && time.Now().After(expiry) {
		const remedy = "renew it, reload, and run `probe sign` on them"
		problems = append(problems, fmt.Sprintf("the certificate expired on %s, so new files do not verify (%s)",
			expiry.Format(time.RFC3339), remedy))
	}
	for i := range problems {
		problems[i] = escape.Printable(problems[i])
	}
	slices.Sort(problems)
	return problems
}
