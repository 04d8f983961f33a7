// Package exporter carries IPFIX to collectors: over UDP, TCP, SCTP, TLS and DTLS (RFC 7011, sections 10 and 11),
// or to Kafka.
//
// An Exporter is given messages that each hold their own templates. They wait in a queue, in memory and perhaps
// on disk, and a goroutine packs their records anew for whichever connection is up when their turn comes.
//
// This package has the queue, the account of its records, and the goroutine that connects and reconnects.
// Package spool is the queue's part on disk. Packages datagram, stream and kafka are the transports, and package
// delivery is the contract that they fulfil.
package exporter

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/exporter/spool"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/wakeup"
)

const (
	// MaxBacklog is the most bytes that wait in memory for one collector.
	MaxBacklog = 16 << 20
	// nearlyFull is the size of a backlog that has room for only one more batch of messages.
	nearlyFull = MaxBacklog - delivery.MaxInFlight
	// MinSpoolSize is the least value of Config.SpoolSize.
	MinSpoolSize = 1 << 20
)

// Config says how an Exporter behaves.
type Config struct {
	Disk      osfile.Disk // holds the spool; nil for the host's file system
	SpoolDir  string      // has a directory for each target's spool; empty for no spool
	SpoolSize int64       // the most bytes in one target's spool
	// Replay passes records from stored files on as they are: options records that repeat earlier ones are
	// kept, no record is shortened, and each record keeps its export time.
	Replay bool
}

// Exporter sends to one collector. The goroutine that owns it calls Send, SpoolOverdue and Drain, and at last
// Close. Any goroutine may call Status and set Urgent.
type Exporter struct {
	// Urgent says that records will be lost if Send has to wait. Datagrams then exceed their default pace
	// as the backlog fills.
	Urgent atomic.Bool

	target     *Target
	sender     sender
	stopSender context.CancelFunc
	running    sync.WaitGroup // the sender's goroutine
	work       wakeup.Signal  // tells the sender that there are messages
	connectNow wakeup.Signal  // ends the sender's pause between attempts to connect

	mu        sync.Mutex // guards the fields below
	account   account
	queue     queue
	connected bool
	retryAt   time.Time // of the next attempt to connect, if the URL's option retry fixes it
}

// New opens the target's spool and starts to connect. A collector that is down is no error.
func New(t *Target, cfg Config) (*Exporter, error) {
	e, err := newExporter(t, cfg)
	if err != nil {
		return nil, err
	}
	e.start()
	return e, nil
}

// newExporter returns an Exporter whose sender is not running.
func newExporter(t *Target, cfg Config) (*Exporter, error) {
	e := &Exporter{target: t, stopSender: func() {}, work: wakeup.New(), connectNow: wakeup.New()}
	e.sender = sender{exporter: e, unpacker: delivery.Unpacker{Replay: cfg.Replay}}
	e.account = account{endpoint: &t.endpoint, progressAt: time.Now()}
	e.queue.account = &e.account
	if cfg.SpoolDir != "" && t.CanSpool() {
		s, err := spool.Open(osfile.OrSystem(cfg.Disk), cfg.SpoolDir, t.String(), cfg.SpoolSize)
		if err != nil {
			return nil, err
		}
		e.queue.spool = s
		e.account.Waiting = s.Flows()
	}
	return e, nil
}

func (e *Exporter) start() {
	ctx, cancel := context.WithCancel(context.Background())
	e.stopSender = cancel
	e.running.Go(func() { e.sender.run(ctx) })
}

// stop ends the sender and its connection. It reports whether the queue had been empty, and the end of the
// connection has put unconfirmed messages back into it.
func (e *Exporter) stop() (hasUnconfirmed bool) {
	var wasEmpty bool
	e.locked(func() { wasEmpty = e.queue.isEmpty() })
	e.stopSender()
	e.running.Wait()
	e.connected = false
	return wasEmpty && !e.queue.isEmpty()
}

// locked calls f with the mutex held.
func (e *Exporter) locked(f func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	f()
}

// await polls until done returns true. The caller holds the mutex, which is released between the polls.
func (e *Exporter) await(done func() bool) {
	for !done() {
		e.mu.Unlock()
		time.Sleep(5 * time.Millisecond)
		e.mu.Lock()
	}
}

// Send queues a copy of a message that holds its own templates and the given flows. If the backlog is full, Send
// waits for as long as the collector makes progress, and then counts the flows as lost.
func (e *Exporter) Send(message []byte, flows flow.Tally) {
	e.mu.Lock()
	defer e.mu.Unlock()
	a, q := &e.account, &e.queue
	if a.Waiting.Records == 0 && e.connected {
		a.progressAt = time.Now()
	}
	q.spill(false)
	a.Behind = a.Behind || q.backlogBytes > nearlyFull
	e.await(func() bool { return q.backlogBytes < MaxBacklog || a.isStalled() })
	a.Waiting.Add(flows)
	if q.backlogBytes >= MaxBacklog {
		a.lose(flows, &a.Waiting, e.backlogFullError())
		return
	}
	q.push(&delivery.Message{Data: bytes.Clone(message), Flows: flows})
	e.work.Send()
}

var errBacklogFull = errors.New("the backlog is full")

// backlogFullError returns errBacklogFull, preceded by the failure that let the backlog fill.
// The caller holds the mutex.
func (e *Exporter) backlogFullError() error {
	cause := cmp.Or(e.account.Cause, e.target.endpoint.StallError())
	switch {
	case errors.Is(cause, errBacklogFull):
		return cause
	case e.queue.spool == nil && e.target.CanSpool():
		return fmt.Errorf("%w; %w, and there is no --spool", cause, errBacklogFull)
	}
	return fmt.Errorf("%w; %w", cause, errBacklogFull)
}

// SpoolOverdue spools the messages that have waited too long in memory. Call it several times a second.
func (e *Exporter) SpoolOverdue() {
	e.locked(func() { e.queue.spill(false) })
}

// Status returns the current account of the exporter's flows. After Close it is final.
func (e *Exporter) Status() Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.account.Status
}

// Drain waits until every message is delivered, and reports whether that happened. It gives up on a collector
// that has stalled and fails once more, or whose next attempt is further off than the timeout. With a spool,
// nothing is lost by giving up, so Drain does so after one failure, and if quick is set, after two seconds.
func (e *Exporter) Drain(quick bool) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.connectNow.Send()
	began := time.Now()
	failuresBefore := e.account.failures
	e.await(func() bool {
		hasFailed := e.account.failures > failuresBefore
		isRetryTooLate := time.Until(e.retryAt) > e.target.endpoint.Timeout
		if e.queue.isEmpty() || hasFailed && e.account.isStalled() || isRetryTooLate {
			return true
		}
		isQuiet := !e.connected || time.Since(e.account.progressAt) > spillAfter
		isTimeUp := quick && time.Since(began) > 2*spillAfter
		return e.queue.spool != nil && (hasFailed && isQuiet || isTimeUp)
	})
	return e.queue.isEmpty()
}

// Close ends the connection and releases the spool. Messages that have not been sent are spooled, or else lost.
func (e *Exporter) Close() {
	hasUnconfirmed := e.stop()
	// Without a spool to keep them, messages that the end of the connection left unconfirmed get one more
	// connection, unless the URL demands a pause between attempts.
	if hasUnconfirmed && e.queue.spool == nil && e.target.retry == 0 {
		e.account.progressAt = time.Now()
		e.start()
		e.Drain(true)
		e.stop()
	}
	e.locked(e.queue.close)
}
