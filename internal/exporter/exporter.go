package exporter

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/host/wakeup"
)

const (
	// MaxBacklog is the most bytes that wait in memory for one collector.
	MaxBacklog = 16 << 20
	// spillAfter is how long messages wait in memory before they are spooled.
	spillAfter = time.Second
)

// Config says how an Exporter behaves.
type Config struct {
	Disk      osfile.Disk // nil for the host's
	SpoolDir  string      // of all exporters; empty for none
	SpoolSize int64
	// Replay passes on options records that repeat earlier ones.
	Replay bool
}

// Exporter sends to one collector. One goroutine calls Send, Drain and Close.
type Exporter struct {
	// Urgent says that records will be lost if Send has to wait.
	Urgent atomic.Bool

	target     *Target
	unpacker   unpacker
	cancel     context.CancelFunc
	sending    sync.WaitGroup
	work       wakeup.Signal // there are messages
	connectNow wakeup.Signal // ends the pause between attempts

	troubleLogs       [troubles]throttle.Log
	lossLog, spoolLog throttle.Log

	mu            sync.Mutex
	status        Status
	backlog       []*queuedMessage // newer than all in the spool
	bytes         int              // in the backlog
	queuedAt      time.Time
	spool         *spool           // nil for none
	inFlight      []*queuedMessage // older than all others
	inFlightFiles []string         // the spool files that they came from
	unanswered    flow.Tally       // of those in flight, what Kafka may have stored
	connected     bool
	progressAt    time.Time
	retryAt       time.Time // if it cannot be brought forward
	failures      int
	fruitless     int       // connections in a row that left nothing delivered
	upFrom        time.Time // until then, a delivery proves nothing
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
	e.start()
	return e, nil
}

func (e *Exporter) start() {
	ctx, cancel := context.WithCancel(context.Background())
	e.cancel = cancel
	e.sending.Go(func() { e.send(ctx) })
}

// stop ends the connection, and reports whether only that left records waiting.
func (e *Exporter) stop() (hasDoubts bool) {
	var wasIdle bool
	e.update(func(*Status) { wasIdle = e.idle() })
	e.cancel()
	e.sending.Wait()
	e.connected = false
	return wasIdle && !e.idle()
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
	if e.status.Waiting.Records == 0 && e.connected {
		e.progressAt = time.Now()
	}
	e.spill(false)
	e.status.Behind = e.status.Behind || e.bytes > MaxBacklog-maxInFlight
	e.await(func() bool { return e.bytes < MaxBacklog || e.stalled() })
	e.status.Waiting.Add(flows)
	if e.bytes >= MaxBacklog {
		e.lose(flows, &e.status.Waiting, e.backlogFull())
		return
	}
	if len(e.backlog) == 0 {
		e.queuedAt = time.Now()
	}
	e.backlog, e.bytes = append(e.backlog, &queuedMessage{data: bytes.Clone(message), flows: flows}), e.bytes+len(message)
	e.work.Send()
}

var errBacklogFull = errors.New("the backlog is full")

// backlogFull adds to the reason why it is.
func (e *Exporter) backlogFull() error {
	cause, remedy := cmp.Or(e.status.Cause, e.target.stuck()), ""
	if errors.Is(cause, errBacklogFull) {
		return cause
	} else if e.spool == nil && e.target.CanSpool() {
		remedy = ", and there is no --spool"
	}
	return fmt.Errorf("%w; %w%s", cause, errBacklogFull, remedy)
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
	err := e.keepInFlight(all)
	if err == nil && len(e.backlog) > 0 && (all || e.bytes > MaxBacklog/2 || time.Since(e.queuedAt) > spillAfter) {
		var n int
		var dropped flow.Tally
		n, dropped, err = e.spool.add(e.backlog, size(e.inFlight))
		e.take(n)
		if dropped.Records > 0 {
			e.lose(dropped, &e.status.Waiting, errors.New("the spool is full: raise --spool-size"))
		}
	}
	if err != nil {
		e.status.Cause, e.queuedAt = err, time.Now()
		e.spoolLog.Warn("cannot spool", throttle.Error(err))
	}
}

// take removes the first n messages from the backlog.
func (e *Exporter) take(n int) []*queuedMessage {
	taken := slices.Clone(e.backlog[:n])
	e.backlog, e.bytes = slices.Delete(e.backlog, 0, n), e.bytes-size(taken)
	return taken
}

func (e *Exporter) idle() bool {
	return len(e.inFlight)+len(e.backlog) == 0 && (e.spool == nil || len(e.spool.files) == 0)
}

// Drain waits until everything is sent, and reports whether it is. It gives up
// on a collector that has stalled and fails once more, or is not to be tried
// again in time. With a spool it gives up sooner, and if quick is set, after a moment.
func (e *Exporter) Drain(quick bool) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.connectNow.Send()
	began, failures := time.Now(), e.failures
	e.await(func() bool {
		failed, isQuiet := e.failures > failures, !e.connected || time.Since(e.progressAt) > spillAfter
		return e.idle() || failed && e.stalled() || time.Until(e.retryAt) > e.target.timeout ||
			e.spool != nil && (failed && isQuiet || quick && time.Since(began) > 2*spillAfter)
	})
	return e.idle()
}

// Close ends the session. What has not been sent is spooled, or else lost.
func (e *Exporter) Close() {
	if e.stop() && e.spool == nil && e.target.retry == 0 { // they get one more connection
		e.progressAt = time.Now()
		e.start()
		e.Drain(true)
		e.stop()
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.spill(true)
	for _, m := range slices.Concat(e.inFlight, e.backlog) {
		switch {
		case m.spooled:
		case m.doubtful:
			e.account(m.flows, &e.status.Unconfirmed)
			e.status.Resent -= m.flows.Records
		default:
			e.account(m.flows, &e.status.Lost)
		}
	}
	if e.spool != nil {
		e.spool.close()
	} else {
		e.status.Lost = e.status.Lost.Minus(e.unanswered)
		e.status.Unconfirmed.Add(e.unanswered)
	}
}
