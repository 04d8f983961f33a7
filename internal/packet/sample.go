package packet

import (
	"math/rand/v2"
	"time"

	"flowprobe/internal/flow"
)

// sampler takes one packet at a random place in each run of n (RFC 5475, 5.2.1).
// The count is exact, and unlike every nth packet it cannot fall in step with
// the traffic. Its seed is fixed, so that a file always gives the same records.
type sampler struct {
	n      uint32 // the length of a run
	at     uint32 // the next packet's position in its run
	chosen uint32 // the position that is taken in this run
	random rand.PCG
}

// take advances by one packet, and reports whether that packet is taken.
func (s *sampler) take() bool {
	if s.at == 0 {
		s.chosen = uint32(s.random.Uint64() % uint64(s.n))
	}
	taken := s.at == s.chosen
	s.at++
	if s.at == s.n {
		s.at = 0
	}
	return taken
}

const (
	// forwardingTime is the longest expected delay between a packet and its egress copies.
	forwardingTime = 10 * time.Millisecond
	// outboundMemory is how long egress copies are expected after the first packet, and after each outbound one.
	// Beyond that, sampling saves the work of fingerprints.
	outboundMemory = int64(10 * time.Second)
)

// sample reports whether p is taken. A packet and its egress copies share one decision, or else a copy could be
// counted in place of a packet that was not sampled. A held fragment (isCurrent is false) has no payload left to
// fingerprint, so it gets a decision of its own.
func (d *Decoder) sample(p *flow.Descriptor, ifindex uint32, isCurrent bool) bool {
	outbound := p.Key.Rest&flow.IsOutbound != 0
	if outbound || d.outboundAt == 0 {
		d.outboundAt = p.Time
	}
	if p.Time-d.outboundAt > outboundMemory || !isCurrent {
		return d.sampler.take()
	}
	path := ifindex << 1
	if outbound {
		path++
	}
	entry, seen := d.sampleTable.lookUp(d.fingerprint(p), p.Time)
	if !seen || entry.path == path { // an equal packet on the same path is no egress copy
		entry.taken = d.sampler.take()
		entry.path = path
		entry.time = p.Time
	}
	return entry.taken
}
