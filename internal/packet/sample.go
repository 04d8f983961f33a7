package packet

import "math/rand/v2"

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
	if s.at++; s.at == s.n {
		s.at = 0
	}
	return taken
}
