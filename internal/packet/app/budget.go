package app

import "time"

const (
	// TimeShare is the most of a live worker's time that goes into reading payloads, in percent. Together with the
	// work of refusing the other packets, a flood takes up to a quarter.
	TimeShare = 20
	// maxCredit is how much unused time can be saved up for a burst.
	maxCredit = int64(40 * time.Millisecond)
	// maxCharge is more than any packet takes. A longer time means that the thread was not running.
	maxCharge = int64(2 * time.Millisecond)
)

// timeBudget is a token bucket that holds the reading of payloads to TimeShare.
type timeBudget struct {
	clock  func() int64 // nil for no limit
	credit int64        // nanoseconds that may be spent; negative after an overdraft
	begun  int64        // when begin last read the clock
	// refusals is the number of packets still to be refused without reading the clock, which takes time too.
	refusals int
}

// begin reports whether there is time to read a packet. If there is, the caller must call end after reading it.
func (b *timeBudget) begin() bool {
	if b.clock == nil {
		return true
	}
	if b.refusals > 0 {
		b.refusals--
		return false
	}
	now := b.clock()
	earned := (now - b.begun) / (100 / TimeShare)
	b.credit = min(maxCredit, b.credit+earned)
	b.begun = now
	if b.credit <= 0 {
		b.refusals = 15
	}
	return b.credit > 0
}

// end charges the time since begin.
func (b *timeBudget) end() {
	if b.clock != nil {
		b.credit -= min(b.clock()-b.begun, maxCharge)
	}
}

// isAmple reports whether there is time for QUIC. QUIC costs the most, so it is refused first, and a flood of it
// leaves time for the other protocols.
func (b *timeBudget) isAmple() bool { return b.credit > maxCredit/2 }
