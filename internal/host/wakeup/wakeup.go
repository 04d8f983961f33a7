// Package wakeup tells a goroutine that there may be work.
package wakeup

// Signal is what the goroutine receives from. Wake-ups that it has not yet seen
// count as one.
type Signal chan struct{}

// New returns a Signal that has not been sent.
func New() Signal { return make(Signal, 1) }

// Send never blocks, and is never missed.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}
