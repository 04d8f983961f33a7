package exporter

import (
	"log/slog"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/throttle"
)

// Status accounts for the flows that an Exporter was given, or found in its spool.
type Status struct {
	// Delivered can fall, when a connection's end casts doubt on its last records.
	Delivered, Lost  flow.Tally
	Unconfirmed      flow.Tally // sent, but perhaps never read
	Waiting          flow.Tally // in memory or spooled
	Resent           uint64     // records that were unconfirmed, and so may arrive twice
	Shortened        uint64     // records that lost text, to fit a datagram
	Messages, Octets uint64     // sent
	Cause            error      // of the latest failure
	// Behind says that the backlog has been nearly full at some time.
	Behind bool

	failing   bool
	refusedAt time.Time
}

// Failing reports whether nothing has been delivered since the last failure, or
// the collector has just refused datagrams.
func (s *Status) Failing() bool { return s.failing || time.Since(s.refusedAt) < throttle.Interval }

// Status may be called from any goroutine.
func (e *Exporter) Status() Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.status
}

func (e *Exporter) update(change func(*Status)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change(&e.status)
}

func (e *Exporter) to() slog.Attr { return slog.String("to", e.target.String()) }

// sent counts a message that has left.
func (e *Exporter) sent(size int) {
	e.update(func(s *Status) { s.Messages, s.Octets = s.Messages+1, s.Octets+uint64(size) })
}

// progress notes that the collector is still taking data.
func (e *Exporter) progress() { e.update(func(*Status) { e.progressAt = time.Now() }) }

// trouble is a kind of failure that costs no records as yet.
type trouble uint8

const (
	away trouble = iota
	hanging
	refusing
	troubles
)

func (e *Exporter) trouble(kind trouble, cause error) {
	e.update(func(s *Status) {
		s.failing, s.Cause = true, cause
		e.failures++
	})
	e.troubleLogs[kind].Warn([troubles]string{
		"the collector is away: trying again", "the collector takes nothing: waiting on the same connection", "Kafka does not take some records: trying them again",
	}[kind], e.to(), throttle.Error(cause))
}

// recover ends a failure. The lock is held.
func (e *Exporter) recover() {
	if time.Now().Before(e.upFrom) {
		return
	}
	if e.status.failing {
		slog.Info("the collector is back", e.to())
	}
	e.status.failing = false
}

// lose counts flows as lost that are now in another part of the status. The lock is held.
func (e *Exporter) lose(flows flow.Tally, from *flow.Tally, cause error) {
	*from, e.status.Cause = from.Minus(flows), cause
	e.status.Lost.Add(flows)
	if flows.Records > 0 {
		e.lossLog.Warn("records are being lost", e.to(), throttle.Error(cause))
	}
}

// account counts waiting flows as what has become of them. The lock is held.
func (e *Exporter) account(flows flow.Tally, as *flow.Tally) {
	e.status.Waiting = e.status.Waiting.Minus(flows)
	as.Add(flows)
}
