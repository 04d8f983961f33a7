package app

import "time"

const (
	// Share is the most of a live worker's time that goes into payloads, in percent.
	// With the work of refusing the rest, a flood takes up to a quarter.
	Share = 20
	// burst is how much of it can be saved up.
	burst = int64(40 * time.Millisecond)
	// maxCharge is more than any packet takes. A longer time means that the thread was not running.
	maxCharge = int64(2 * time.Millisecond)
)

// share is a token bucket of time.
type share struct {
	clock  func() int64 // nil for no limit
	credit int64
	begun  int64
	// refusals are still to be given without a look at the clock, which takes time too.
	refusals int
}

// begin reports whether there is time for a packet. If so, end follows.
func (s *share) begin() bool {
	if s.clock == nil {
		return true
	}
	if s.refusals > 0 {
		s.refusals--
		return false
	}
	now := s.clock()
	s.credit, s.begun = min(burst, s.credit+(now-s.begun)/(100/Share)), now
	if s.credit <= 0 {
		s.refusals = 15
	}
	return s.credit > 0
}

func (s *share) end() {
	if s.clock != nil {
		s.credit -= min(s.clock()-s.begun, maxCharge)
	}
}

// isAmple reports whether there is time for QUIC. It costs most, so it gives way
// first, and a flood of it leaves time for the others.
func (s *share) isAmple() bool { return s.credit > burst/2 }
