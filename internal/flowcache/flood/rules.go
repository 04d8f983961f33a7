package flood

// This file applies the rules. It runs for every packet of a flood, so it works on a key's words as they are.

import (
	"slices"

	"flowprobe/internal/flow"
)

const (
	maxRules = 256
	// keptPorts is the most source ports, and the most destination ports, that a rule keeps.
	keptPorts = 4
)

// Rule aggregates the new flows of a network.
type Rule struct {
	network     Network
	pattern     pattern
	aggregation flow.Aggregation
	ports       [flow.Sides][keptPorts]uint16 // the ports that aggregates keep; any other becomes 0
	// These masks select the address bits that aggregates keep, in flow.ShortKey.Addresses and in flow.Addresses.
	keptIPv4 uint64
	keptIPv6 flow.Addresses
}

// CatchAll is the rule for all flows that keeps neither an address nor a port.
var CatchAll = Rule{aggregation: flow.KeepNoAddress}

// keepPrefix has the rule keep the first length bits of the address on its network's side.
func (r *Rule) keepPrefix(length uint8) {
	kept := r.network.scope
	kept.length = length
	mask := kept.mask()
	r.aggregation = flow.KeepPrefix(kept.side, length)
	r.keptIPv4 = mask[0]
	copy(r.keptIPv6[2*kept.side:], mask[:])
}

// Coarsen returns what the rule keeps of a key, marked as an aggregate's. The protocol, the flags and the
// encapsulation's number stay. For IPv6, the caller has to replace Addresses with a hash of CoarsenIPv6's result.
func (r *Rule) Coarsen(key flow.ShortKey) flow.ShortKey {
	const portsAt = 32
	source := keptPort(&r.ports[flow.Source], uint16(key.Rest>>48))
	destination := keptPort(&r.ports[flow.Destination], uint16(key.Rest>>portsAt))
	rest := (source<<16|destination)<<portsAt | key.Rest&(1<<portsAt-1)
	return flow.ShortKey{Addresses: key.Addresses & r.keptIPv4, Rest: rest | r.aggregation.KeyBits()}
}

func keptPort(kept *[keptPorts]uint16, port uint16) uint64 {
	if port == kept[0] || port == kept[1] || port == kept[2] || port == kept[3] {
		return uint64(port)
	}
	return 0
}

// CoarsenIPv6 stores what the rule keeps of the addresses from in the addresses to.
func (r *Rule) CoarsenIPv6(to, from *flow.Addresses) {
	for i, mask := range &r.keptIPv6 {
		to[i] = from[i] & mask
	}
}

// pattern is a network in the form that a key has: the words of its address, masked, and its scope's number.
type pattern struct{ first, second, scope uint64 }

func (p pattern) equals(q pattern) bool {
	return (p.first^q.first)|(p.second^q.second)|(p.scope^q.scope) == 0
}

// matcher makes the patterns of one scope.
type matcher struct {
	scope
	mask   [2]uint64
	number uint64
}

func (m *matcher) patternOf(key flow.ShortKey, ipv6 *flow.Addresses) pattern {
	if m.isIPv6 { // the modulo spares bounds checks
		return pattern{ipv6[m.side%2*2] & m.mask[0], ipv6[m.side%2*2+1] & m.mask[1], m.number}
	}
	return pattern{key.Addresses & m.mask[0], 0, m.number}
}

// ruleSet finds the rule for a flow, with one look-up for each scope that is in use.
type ruleSet struct {
	rules        [maxRules]Rule
	count        int                  // the rules in use
	slots        [4 * maxRules]uint16 // 1 more than an index into rules, or 0; probed linearly
	matchers     [2 * (len(ipv4Levels) + len(ipv6Levels))]matcher
	matcherCount int // the matchers in use, one for each scope, with the longest prefixes first
	hash         hasher

	// latest is the last rule that matched among those of the first matcher, which has the longest prefix. It
	// spares most packets of a flood the look-up.
	latest *Rule

	catchAll    Rule // for the flows that match no other
	hasCatchAll bool
}

func (s *ruleSet) isEmpty() bool { return s.count == 0 && !s.hasCatchAll }

func (s *ruleSet) isFull() bool { return s.count == maxRules }

func (s *ruleSet) clear() {
	s.count, s.matcherCount = 0, 0
	s.latest = nil
	s.hasCatchAll = false
	clear(s.slots[:])
}

// add adds a rule for a network that has none yet. The set must not be full, unless the rule is for all flows.
func (s *ruleSet) add(r Rule) {
	if r.network == (Network{}) {
		s.catchAll, s.hasCatchAll = r, true
		return
	}
	s.latest = nil
	scope := r.network.scope
	words := scope.words(r.network.address)
	r.pattern = pattern{words[0], words[1], scope.number()}
	s.rules[s.count] = r
	s.count++
	at := s.home(r.pattern)
	for s.slots[at] != 0 {
		at = (at + 1) % uint64(len(s.slots))
	}
	s.slots[at] = uint16(s.count)
	if m := (matcher{scope, scope.mask(), scope.number()}); !slices.Contains(s.matchers[:s.matcherCount], m) {
		s.matchers[s.matcherCount] = m
		s.matcherCount++
		longestFirst := func(a, b matcher) int { return int(b.length) - int(a.length) }
		slices.SortStableFunc(s.matchers[:s.matcherCount], longestFirst)
	}
}

func (s *ruleSet) home(p pattern) uint64 {
	return flow.Fold(p.first^s.hash.a, (p.second+p.scope)^s.hash.b) >> 16 % uint64(len(s.slots))
}

// match returns the narrowest rule for a flow, or nil.
func (s *ruleSet) match(key flow.ShortKey, ipv6 *flow.Addresses) *Rule {
	isIPv6 := key.Rest&flow.IsIPv6 != 0
	narrowest := &s.matchers[0]
	if s.latest != nil && narrowest.isIPv6 == isIPv6 && s.latest.pattern.equals(narrowest.patternOf(key, ipv6)) {
		return s.latest
	}
	for i := range s.matchers[:s.matcherCount] {
		m := &s.matchers[i]
		if m.isIPv6 != isIPv6 {
			continue
		}
		p := m.patternOf(key, ipv6)
		for at := s.home(p); s.slots[at] != 0; at = (at + 1) % uint64(len(s.slots)) {
			if r := &s.rules[(s.slots[at]-1)%maxRules]; r.pattern.equals(p) {
				if i == 0 {
					s.latest = r
				}
				return r
			}
		}
	}
	if s.hasCatchAll {
		return &s.catchAll
	}
	return nil
}
