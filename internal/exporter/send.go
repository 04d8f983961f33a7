package exporter

// This file is the goroutine that connects and sends.

import (
	"context"
	"math/rand/v2"
	"time"
)

const (
	// tick is how often an idle connection is attended to.
	tick = 100 * time.Millisecond
	// Unless the URL sets a time between attempts, it doubles from one to the other.
	firstPause, longestPause = 100 * time.Millisecond, 5 * time.Second
)

// connection is one transport session. The sending goroutine owns it.
type connection interface {
	// deliver works on the messages in flight, and tells the Exporter what becomes
	// of them. It is also called with none, to keep the session up. It fails once
	// ctx has ended, and after an error it is not called again.
	deliver(ctx context.Context, messages []*queuedMessage) error
	// close returns what the end has put in doubt.
	close() receipts
}

// send keeps a connection up until ctx ends. Each attempt resolves the name anew.
func (e *Exporter) send(ctx context.Context) {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		began := time.Now()
		c, err := e.connect(ctx)
		if err == nil {
			err = e.useAndClose(ctx, c)
		}
		if ctx.Err() != nil {
			return
		}
		if c != nil && time.Since(began) > longestPause {
			pause = firstPause
		}
		// Each pause varies, since a fleet must not come back in step.
		wait, sooner := pause/2+rand.N(pause/2), e.connectNow
		e.update(func(*Status) {
			e.connected = false
			if retry := e.target.retry; retry > 0 { // RFC 7011, 10.4.4
				e.retryAt = began.Add(retry + rand.N(retry/20))
				wait, sooner = time.Until(e.retryAt), nil
			}
		})
		e.trouble(away, err)
		select {
		case <-time.After(wait):
		case <-sooner:
		case <-ctx.Done():
			return
		}
	}
}

func (e *Exporter) connect(ctx context.Context) (connection, error) {
	ctx, cancel := context.WithTimeout(ctx, e.target.timeout)
	defer cancel()
	switch e.target.scheme {
	case "udp", "dtls":
		return dialUDP(ctx, e)
	case "kafka":
		return dialKafka(ctx, e)
	}
	return dialStream(ctx, e)
}

// useAndClose counts it as no progress if all that a connection took ends up in
// doubt. After two such, the next has to last before the output is up again.
func (e *Exporter) useAndClose(ctx context.Context, c connection) error {
	var delivered uint64
	var progressAt time.Time
	e.update(func(s *Status) {
		delivered, progressAt = s.Delivered.Records, e.progressAt
		if e.fruitless > 1 {
			e.upFrom = time.Now().Add(e.target.timeout)
		}
	})
	err := e.use(ctx, c)
	doubted := c.close()
	e.doubt(doubted)
	e.update(func(s *Status) {
		if len(doubted.all) > 0 && s.Delivered.Records <= delivered {
			e.progressAt, e.fruitless = progressAt, e.fruitless+1
		} else {
			e.upFrom, e.fruitless = time.Time{}, 0
		}
	})
	return err
}

func (e *Exporter) use(ctx context.Context, c connection) error {
	e.update(func(s *Status) {
		e.connected = true
		if s.Waiting.Records == 0 { // or else it has to deliver first
			e.recover()
		}
	})
	fillBelow := 0
	if e.target.scheme == "kafka" {
		fillBelow = maxHeldUp
	}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		inFlight := e.next(fillBelow)
		if err := c.deliver(ctx, inFlight); err != nil {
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
