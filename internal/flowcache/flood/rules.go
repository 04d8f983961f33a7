package flood

import (
	"slices"

	"flowprobe/internal/flow"
)

const (
	maxRules = 256
	// keptPorts is the most source ports, and the most destination ports, that a rule keeps.
	keptPorts = 4
)

// rule aggregates the new flows of a network.
type rule struct {
	network     Network
	aggregation flow.Aggregation
	ports       [2][keptPorts]uint16 // that are common enough to keep, by flow.Side; the rest is 0
}

// apply clears what the rule leaves out of f.
func (r *rule) apply(f *Flow) {
	for side := range flow.Sides {
		f.Addresses[side] = f.Addresses[side].prefix(r.aggregation.PrefixLength(side))
		if port, kept := f.Ports[side], &r.ports[side]; port != kept[0] && port != kept[1] && port != kept[2] && port != kept[3] {
			f.Ports[side] = 0
		}
	}
}

// ruleSet finds the rule for a flow, with one look-up for each scope that is in use.
type ruleSet struct {
	rules  [maxRules]rule
	count  int
	slots  [4 * maxRules]uint16 // 1 more than an index into rules, or 0; probed linearly
	scopes [2 * (len(ipv4Levels) + len(ipv6Levels))]scope
	used   int // of scopes, which has the longest prefixes first
	hash   hasher

	catchAll    rule // for the flows that match no other
	hasCatchAll bool
}

func (s *ruleSet) isEmpty() bool { return s.count == 0 && !s.hasCatchAll }

func (s *ruleSet) isFull() bool { return s.count == maxRules }

func (s *ruleSet) clear() {
	s.count, s.used, s.hasCatchAll = 0, 0, false
	clear(s.slots[:])
}

// add takes a rule for a network that has none yet. Unless it is for all flows, the set must not be full.
func (s *ruleSet) add(r rule) {
	if r.network == (Network{}) {
		s.catchAll, s.hasCatchAll = r, true
		return
	}
	s.rules[s.count] = r
	s.count++
	*s.slot(r.network) = uint16(s.count)
	if !slices.Contains(s.scopes[:s.used], r.network.scope) {
		s.scopes[s.used] = r.network.scope
		s.used++
		slices.SortStableFunc(s.scopes[:s.used], func(a, b scope) int { return int(b.length) - int(a.length) })
	}
}

// slot returns the slot that has a network's rule, or else the free one where it belongs.
func (s *ruleSet) slot(n Network) *uint16 {
	for at := s.hash.of(n.address); ; at++ {
		slot := &s.slots[at%uint64(len(s.slots))]
		if *slot == 0 || s.rules[(*slot-1)%maxRules].network == n {
			return slot
		}
	}
}

// match returns the narrowest rule for f, or nil.
func (s *ruleSet) match(f *Flow) *rule {
	for _, scope := range s.scopes[:s.used] {
		if scope.isIPv6 != f.IsIPv6 {
			continue
		}
		if number := *s.slot(Network{f.Addresses[scope.side].prefix(scope.length), scope}); number != 0 {
			return &s.rules[(number-1)%maxRules]
		}
	}
	if s.hasCatchAll {
		return &s.catchAll
	}
	return nil
}
