package exporter

import (
	"context"
	"math/rand/v2"
	"time"

	"flowprobe/internal/exporter/delivery"
)

// Unless the URL sets the time between attempts to connect, the pause doubles from firstPause to longestPause.
const (
	firstPause   = 100 * time.Millisecond
	longestPause = 5 * time.Second
)

// sender is the goroutine that keeps a connection up, and feeds it from the queue. Only that goroutine uses it.
type sender struct {
	exporter *Exporter
	unpacker delivery.Unpacker
	// fruitless counts the connections in a row whose deliveries all ended up unconfirmed.
	fruitless int
}

// run connects and sends until ctx ends.
func (s *sender) run(ctx context.Context) {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		began := time.Now()
		conn, err := s.connect(ctx)
		if err == nil {
			err = s.useAndClose(ctx, conn)
		}
		if ctx.Err() != nil {
			return
		}
		if conn != nil && time.Since(began) > longestPause {
			pause = firstPause
		}
		wait, skipWait := s.scheduleRetry(began, pause)
		sharedQueue{s.exporter}.Failed(delivery.Unreachable, err)
		select {
		case <-time.After(wait):
		case <-skipWait:
		case <-ctx.Done():
			return
		}
	}
}

// scheduleRetry notes that the connection is down. It returns how long to wait before the next attempt, and a
// signal that ends the wait early, or nil. The wait varies, so that a fleet of probes does not come back in step.
func (s *sender) scheduleRetry(lastAttempt time.Time, pause time.Duration) (time.Duration, <-chan struct{}) {
	e := s.exporter
	e.mu.Lock()
	defer e.mu.Unlock()
	e.connected = false
	if retry := e.target.retry; retry > 0 { // RFC 7011, 10.4.4
		e.retryAt = lastAttempt.Add(retry + rand.N(retry/20))
		return time.Until(e.retryAt), nil
	}
	return pause/2 + rand.N(pause/2), e.connectNow
}

func (s *sender) connect(ctx context.Context) (delivery.Connection, error) {
	e := s.exporter
	ctx, cancel := context.WithTimeout(ctx, e.target.endpoint.Timeout)
	defer cancel()
	source := delivery.Source{Queue: sharedQueue{e}, Unpacker: &s.unpacker}
	source.ResendRoom = e.queue.limitInFlight(delivery.MaxResend) // needs no lock: the spool's limit is fixed
	return e.target.dialer.Dial(ctx, source)
}

// useAndClose sends over conn until it fails or ctx ends, and closes it.
//
// A connection whose deliveries all end up unconfirmed counts as no progress. After two such connections in a
// row, the next is on probation: it has to last for the target's timeout before the export counts as working.
func (s *sender) useAndClose(ctx context.Context, conn delivery.Connection) error {
	e := s.exporter
	a := &e.account
	var deliveredBefore uint64
	var progressBefore time.Time
	e.locked(func() {
		deliveredBefore = a.Delivered.Records
		progressBefore = a.progressAt
		if s.fruitless > 1 {
			a.probationEnd = time.Now().Add(e.target.endpoint.Timeout)
		}
	})
	err := s.use(ctx, conn)
	unconfirmed := conn.Close()
	e.locked(func() {
		e.queue.takeBack(unconfirmed)
		if len(unconfirmed.List) > 0 && a.Delivered.Records <= deliveredBefore {
			a.progressAt = progressBefore
			s.fruitless++
		} else {
			a.probationEnd = time.Time{}
			s.fruitless = 0
		}
	})
	return err
}

// use feeds conn from the queue, and returns the error that ends the connection.
func (s *sender) use(ctx context.Context, conn delivery.Connection) error {
	e := s.exporter
	e.locked(func() {
		e.connected = true
		if e.account.Waiting.Records == 0 { // otherwise only a delivery ends the failure
			e.account.endFailure()
		}
	})
	ticker := time.NewTicker(delivery.Tick)
	defer ticker.Stop()
	for {
		var inFlight []*delivery.Message
		e.locked(func() { inFlight = e.queue.next(e.target.transport.refillBelow) })
		if err := conn.Deliver(ctx, inFlight); err != nil {
			return err
		}
		if len(inFlight) == 0 {
			select {
			case <-e.work:
			case <-ticker.C:
			case <-ctx.Done():
			}
		}
	}
}
