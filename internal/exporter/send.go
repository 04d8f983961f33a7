package exporter

// This file is the goroutine that connects and sends.

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/throttle"
)

// send keeps a connection up until ctx ends. Each attempt resolves the name anew.
func (e *Exporter) send(ctx context.Context) {
	for pause := firstRetry; ; pause = min(2*pause, e.target.retry) {
		began := time.Now()
		c, err := e.connect(ctx)
		if err == nil {
			err = e.use(ctx, c)
			c.close()
		}
		if ctx.Err() != nil {
			return
		}
		e.update(func(s *Status) {
			s.Connected, s.Cause = false, err
			e.failures++
		})
		e.log.Warn("the collector is away: trying again", slog.String("to", e.target.String()), throttle.Error(err))
		if c != nil && time.Since(began) > e.target.retry {
			pause = firstRetry
		}
		select {
		case <-time.After(pause/2 + rand.N(pause/2)): // a fleet must not come back in step
		case <-e.connectNow:
		case <-ctx.Done():
			return
		}
	}
}

func (e *Exporter) connect(ctx context.Context) (connection, error) {
	ctx, cancel := context.WithTimeout(ctx, e.target.timeout)
	defer cancel()
	switch e.target.scheme {
	case "udp":
		return dialUDP(ctx, e)
	case "kafka":
		return dialKafka(ctx, e)
	}
	return dialStream(ctx, e)
}

func (e *Exporter) update(change func(*Status)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change(&e.status)
}

// sent counts a message that has left.
func (e *Exporter) sent(size int) {
	e.update(func(s *Status) { s.Messages, s.Octets = s.Messages+1, s.Octets+uint64(size) })
}

// progress notes that the collector is still taking data.
func (e *Exporter) progress() { e.update(func(*Status) { e.progressAt = time.Now() }) }

func (e *Exporter) use(ctx context.Context, c connection) error {
	e.update(func(s *Status) {
		s.Connected = true
		if e.failures > 0 {
			slog.Info("the collector is back", "to", e.target.String())
		}
	})
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		inFlight := e.next()
		n, err := c.deliver(ctx, inFlight)
		e.delivered(n)
		if err != nil {
			return err
		}
		if len(inFlight) == 0 {
			select {
			case <-e.work:
			case <-ticker.C:
			case <-ctx.Done():
			}
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

// next returns the oldest messages, which stay in flight until they are delivered.
func (e *Exporter) next() []queuedMessage {
	e.mu.Lock()
	defer e.mu.Unlock()
	for len(e.inFlight) == 0 && e.spool != nil && len(e.spool.files) > 0 {
		var unreadable flow.Tally
		var err error
		if e.inFlight, e.inFlightFile, unreadable, err = e.spool.oldest(); err != nil {
			e.status.Cause = err
			e.log.Warn("cannot read the spool", throttle.Error(err))
			return nil
		}
		e.account(unreadable, &e.status.Lost)
		if len(e.inFlight) == 0 {
			e.releaseInFlight()
		}
	}
	if len(e.inFlight) == 0 {
		n := 0
		for size := 0; n < len(e.backlog) && size < maxInFlight; n++ {
			size += len(e.backlog[n].data)
		}
		e.inFlight = e.take(n)
	}
	if len(e.inFlight) == 0 {
		e.progressAt = time.Now()
	}
	return e.inFlight
}

func (e *Exporter) delivered(n int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if n > 0 {
		e.account(total(e.inFlight[:n]), &e.status.Delivered)
		e.inFlight, e.progressAt = e.inFlight[n:], time.Now()
	}
	// What a connection had to give up on was counted with the rest.
	e.status.Delivered = e.status.Delivered.Minus(e.refused)
	e.status.Lost.Add(e.refused)
	e.refused = (flow.Tally{})
	if len(e.inFlight) == 0 {
		e.releaseInFlight()
	}
}

// refuse notes flows that a connection counts as done, but that were lost.
func (e *Exporter) refuse(flows flow.Tally, cause error) {
	e.update(func(s *Status) {
		e.refused.Add(flows)
		s.Cause, s.refusedAt = cause, time.Now()
	})
	e.log.Warn("records are being lost", slog.String("to", e.target.String()), throttle.Error(cause))
}

func (e *Exporter) releaseInFlight() {
	if e.inFlightFile != "" {
		e.spool.remove(e.inFlightFile)
	}
	e.inFlight, e.inFlightFile = nil, ""
}
