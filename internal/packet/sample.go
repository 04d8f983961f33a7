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
	n, at, chosen uint32
	random        rand.PCG
}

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
	// forwardingTime is the longest between a packet and its egress copies.
	forwardingTime = 10 * time.Millisecond
	// outboundMemory is how long after an outbound packet, or the start, more are expected.
	outboundMemory = int64(10 * time.Second)
)

// sample reports whether p is taken. A packet and its egress copies share one
// draw, or else a copy could be counted in place of a packet that was passed over.
func (d *Decoder) sample(p *flow.Descriptor, on uint32, current bool) bool {
	outbound := p.Key.Rest&flow.IsOutbound != 0
	if outbound || d.outboundAt == 0 {
		d.outboundAt = p.Time
	}
	if p.Time-d.outboundAt > outboundMemory || !current {
		return d.sampler.take()
	}
	side := on << 1
	if outbound {
		side++
	}
	s, again := d.drawn.look(d.fingerprint(p), p.Time)
	if !again || s.route == side {
		s.route, s.time, s.taken = side, p.Time, d.sampler.take()
	}
	return s.taken
}
