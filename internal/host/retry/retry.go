// Package retry spaces out the attempts at work that keeps failing.
package retry

import (
	"cmp"
	"context"
	"time"
)

// Backoff is a delay that doubles with each failure, from Min to Max. One goroutine owns it.
type Backoff struct {
	Min, Max time.Duration
	// Hurry, which may be nil, is closed when little time is left. That ends one wait, and the delays start over.
	Hurry <-chan struct{}

	next time.Duration // 0 stands for Min
}

// Wait sleeps for the delay that follows a failure, or until ctx ends.
func (b *Backoff) Wait(ctx context.Context) {
	delay := cmp.Or(b.next, b.Min)
	b.next = min(2*delay, b.Max)
	if !Sleep(ctx, delay, b.Hurry) && ctx.Err() == nil {
		b.Hurry = nil
		b.Reset()
	}
}

// Reset makes the delays start over, as they should after a success.
func (b *Backoff) Reset() { b.next = 0 }

// Sleep waits for d, and reports whether it has: ctx, or a channel that is not nil, can end it sooner.
func Sleep(ctx context.Context, d time.Duration, interrupt <-chan struct{}) bool {
	select {
	case <-time.After(d):
		return true
	case <-interrupt:
	case <-ctx.Done():
	}
	return false
}
