package exporter

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/host/wakeup"
)

const (
	// MaxBacklog is the most bytes that wait in memory for one collector.
	MaxBacklog = 16 << 20
	// maxInFlight is the most bytes that a connection is given at once.
	maxInFlight = 1 << 20
	// spillAfter is how long messages wait in memory before they are spooled.
	spillAfter = time.Second
	// tick is how often an idle connection is attended to.
	tick       = 100 * time.Millisecond
	firstRetry = 100 * time.Millisecond
)

// connection is one transport session. The sending goroutine owns it.
type connection interface {
	// deliver returns how many of the messages are done. It is also called
	// with none, to keep the session up. After an error it is not called again.
	deliver(ctx context.Context, messages []queuedMessage) (int, error)
	close()
}

// Config says how an Exporter behaves.
type Config struct {
	Disk      osfile.Disk // nil for the host's
	SpoolDir  string      // of all exporters; empty for none
	SpoolSize int64
	// Replay passes on options records that repeat earlier ones.
	Replay bool
}

// Status accounts for the flows that an Exporter was given, or found in its spool.
type Status struct {
	Delivered, Lost  flow.Tally
	Waiting          flow.Tally // in memory or spooled
	Messages, Octets uint64     // sent
	Connected        bool
	Cause            error // of the latest failure
	refusedAt        time.Time
}

// Failing reports whether the collector is away, or has just refused datagrams.
func (s *Status) Failing() bool {
	return !s.Connected && s.Cause != nil || time.Since(s.refusedAt) < throttle.Interval
}

// Exporter sends to one collector. One goroutine calls Send, Drain and Close.
type Exporter struct {
	target     *Target
	unpacker   unpacker
	log        throttle.Log
	cancel     context.CancelFunc
	sending    sync.WaitGroup
	work       wakeup.Signal // there are messages
	connectNow wakeup.Signal // ends the pause between attempts

	mu           sync.Mutex
	status       Status
	backlog      []queuedMessage // newer than all in the spool
	bytes        int             // in the backlog
	queuedAt     time.Time
	spool        *spool          // nil for none
	inFlight     []queuedMessage // older than all others
	inFlightFile string          // the spool file that it came from
	progressAt   time.Time
	refused      flow.Tally // of those in flight
	failures     int
}

// New starts to connect. A collector that is down is no error.
func New(t *Target, cfg Config) (*Exporter, error) {
	e := &Exporter{target: t, unpacker: unpacker{repeats: cfg.Replay}, work: wakeup.New(), connectNow: wakeup.New(), progressAt: time.Now()}
	if cfg.SpoolDir != "" && t.CanSpool() {
		var err error
		if e.spool, err = openSpool(osfile.OrSystem(cfg.Disk), cfg.SpoolDir, t.String(), cfg.SpoolSize); err != nil {
			return nil, err
		}
		e.status.Waiting = e.spool.flows()
	}
	ctx, cancel := context.WithCancel(context.Background())
	e.cancel = cancel
	e.sending.Go(func() { e.send(ctx) })
	return e, nil
}

// Status may be called from any goroutine.
func (e *Exporter) Status() Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.status
}

// stalled reports whether the collector has taken nothing for too long.
func (e *Exporter) stalled() bool { return time.Since(e.progressAt) > e.target.timeout }

// await waits, with the lock held on both sides, until done.
func (e *Exporter) await(done func() bool) {
	for !done() {
		e.mu.Unlock()
		time.Sleep(5 * time.Millisecond)
		e.mu.Lock()
	}
}

// Send queues a message that holds its own templates. If the backlog is full, it
// waits for as long as the collector makes progress, and then counts a loss.
func (e *Exporter) Send(message []byte, flows flow.Tally) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.status.Waiting.Records == 0 && e.status.Connected {
		e.progressAt = time.Now()
	}
	e.spill(false)
	e.await(func() bool { return e.bytes < MaxBacklog || e.stalled() })
	if e.bytes >= MaxBacklog {
		e.status.Lost.Add(flows)
		e.log.Warn("the backlog is full: records are being lost", slog.String("to", e.target.String()))
		return
	}
	if len(e.backlog) == 0 {
		e.queuedAt = time.Now()
	}
	e.backlog, e.bytes = append(e.backlog, queuedMessage{bytes.Clone(message), flows}), e.bytes+len(message)
	e.status.Waiting.Add(flows)
	e.work.Send()
}

// SpoolOverdue spools what has waited too long. Call it several times a second.
func (e *Exporter) SpoolOverdue() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.spill(false)
}

// spill moves to the spool whatever has waited too long, or everything.
func (e *Exporter) spill(all bool) {
	if e.spool == nil {
		return
	}
	var err error
	if len(e.inFlight) > 0 && (all || e.inFlightFile == "" && time.Since(e.progressAt) > spillAfter) {
		e.inFlightFile, err = e.spool.keep(e.inFlight, e.inFlightFile)
	}
	if err == nil && len(e.backlog) > 0 && (all || e.bytes > MaxBacklog/2 || time.Since(e.queuedAt) > spillAfter) {
		var n int
		var dropped flow.Tally
		n, dropped, err = e.spool.add(e.backlog)
		e.take(n)
		e.account(dropped, &e.status.Lost)
		if dropped.Records > 0 {
			e.status.Cause = errors.New("the spool is full")
			e.log.Warn("the spool is full: its oldest records are being lost", slog.String("to", e.target.String()))
		}
	}
	if err != nil {
		e.status.Cause, e.queuedAt = err, time.Now()
		e.log.Warn("cannot spool", throttle.Error(err))
	}
}

// take removes the first n messages from the backlog.
func (e *Exporter) take(n int) []queuedMessage {
	taken := slices.Clone(e.backlog[:n])
	e.backlog = slices.Delete(e.backlog, 0, n)
	for _, p := range taken {
		e.bytes -= len(p.data)
	}
	return taken
}

// account counts waiting flows as delivered, or as lost.
func (e *Exporter) account(flows flow.Tally, to *flow.Tally) {
	e.status.Waiting = e.status.Waiting.Minus(flows)
	to.Add(flows)
}

func (e *Exporter) idle() bool {
	return len(e.inFlight)+len(e.backlog) == 0 && (e.spool == nil || len(e.spool.files) == 0)
}

// Drain waits until everything is sent, and reports whether it is. It gives up
// on a collector that has stalled and fails once more. If quick is set and
// there is a spool, it waits only a moment.
func (e *Exporter) Drain(quick bool) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.connectNow.Send()
	began, failures := time.Now(), e.failures
	e.await(func() bool {
		failed := e.failures > failures
		return e.idle() || failed && e.stalled() || e.spool != nil && (failed || quick && time.Since(began) > 2*spillAfter)
	})
	return e.idle()
}

// Close ends the session. What has not been sent is spooled, or else lost.
func (e *Exporter) Close() {
	e.cancel()
	e.sending.Wait()
	e.mu.Lock()
	defer e.mu.Unlock()
	e.spill(true)
	if e.inFlightFile == "" {
		e.account(total(e.inFlight), &e.status.Lost)
	}
	e.account(total(e.backlog), &e.status.Lost)
	if e.spool != nil {
		e.spool.close()
	}
}
