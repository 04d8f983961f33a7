package exporter

import (
	"log/slog"
	"time"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/throttle"
)

// Status accounts for the flows that an Exporter was given, or found in its spool. Each flow record is in
// exactly one of the four tallies.
type Status struct {
	Delivered   flow.Tally // can fall, when a broken connection leaves its last records unconfirmed
	Lost        flow.Tally
	Unconfirmed flow.Tally // sent, but perhaps never read
	Waiting     flow.Tally // in memory or spooled

	Resent           uint64 // records that were unconfirmed and are sent again, so that they may arrive twice
	Shortened        uint64 // records that lost text to fit a datagram
	Messages, Octets uint64 // that the transport has sent
	Cause            error  // of the latest failure
	// Behind says that the backlog has been nearly full at some time.
	Behind bool

	failing   bool      // nothing has been delivered since the latest failure
	refusedAt time.Time // when the collector last refused records for good
}

// Failing reports whether nothing has been delivered since the latest failure, or the collector has just
// refused records.
func (s *Status) Failing() bool { return s.failing || time.Since(s.refusedAt) < throttle.Interval }

// account keeps an Exporter's Status up to date, and logs its changes. The Exporter's mutex guards it, except
// that warnFailure needs no lock.
type account struct {
	Status
	endpoint *delivery.Endpoint

	progressAt time.Time  // when the collector last took data, or there was nothing to send
	failures   int        // since the start
	unanswered flow.Tally // of the flows in flight, those that the collector may have stored
	// probationEnd is the time before which a delivery does not end a failure.
	probationEnd time.Time

	failureLogs [delivery.Failures]throttle.Log
	lossLog     throttle.Log
}

var failureWarnings = [delivery.Failures]string{
	delivery.Unreachable: "the collector is away: trying again",
	delivery.Stalled:     "the collector takes nothing: waiting on the same connection",
	delivery.Rejecting:   "Kafka does not take some records: trying them again",
}

// isStalled reports whether the collector has taken nothing for longer than the target's timeout.
func (a *account) isStalled() bool { return time.Since(a.progressAt) > a.endpoint.Timeout }

// fail marks the export as failing.
func (a *account) fail(cause error) {
	a.failing = true
	a.Cause = cause
	a.failures++
}

func (a *account) warnFailure(kind delivery.Failure, cause error) {
	a.failureLogs[kind].Warn(failureWarnings[kind], a.endpoint.LogAttr(), throttle.Error(cause))
}

// endFailure marks the export as working, unless the connection is on probation.
func (a *account) endFailure() {
	if time.Now().Before(a.probationEnd) {
		return
	}
	if a.failing {
		slog.Info("the collector is back", a.endpoint.LogAttr())
	}
	a.failing = false
}

// lose moves flows from one of the tallies to Lost, and logs the loss.
func (a *account) lose(flows flow.Tally, from *flow.Tally, cause error) {
	*from = from.Minus(flows)
	a.Lost.Add(flows)
	a.Cause = cause
	if flows.Records > 0 {
		a.lossLog.Warn("records are being lost", a.endpoint.LogAttr(), throttle.Error(cause))
	}
}

// resolve moves flows from Waiting to another of the tallies.
func (a *account) resolve(flows flow.Tally, to *flow.Tally) {
	a.Waiting = a.Waiting.Minus(flows)
	to.Add(flows)
}
