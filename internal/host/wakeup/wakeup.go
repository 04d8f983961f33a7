// Package wakeup tells a goroutine that there may be work.
package wakeup

// Signal is a channel that one goroutine receives from to wait for work. Wake-ups that it has not
// yet received count as one. It is never closed.
type Signal chan struct{}

// New returns a Signal that has not been sent.
func New() Signal { return make(Signal, 1) }

// Send wakes the receiver, now or at its next receive. It never blocks, and any goroutine may call
// it.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}
