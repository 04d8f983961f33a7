package flood

// This file finds the hosts and networks that stand out in a sample of new flows.

import "flowprobe/internal/flow"

const (
	sampleSize = 1024
	// A network stands out if it has at least 1/standOutShare of the sample's flows, and at least minGroup flows.
	standOutShare, minGroup = 64, 4
	// The networks of one size that stand out are taken for the cause if together they have at least 1/causeShare
	// of the flows that are left.
	causeShare = 4
	// A port is common if at least 1/commonShare of a rule's flows have it, and at least minGroup flows.
	commonShare = 8
)

// sample is a ring of the latest new flows that matched no rule.
type sample struct {
	flows [sampleSize]newFlow
	times [sampleSize]int64
	added uint64 // flows since the last clear, including the overwritten ones
}

func (s *sample) add(key flow.ShortKey, ipv6 *flow.Addresses, now int64) {
	s.flows[s.added%sampleSize].set(key, ipv6)
	s.times[s.added%sampleSize] = now
	s.added++
}

func (s *sample) clear() { s.added = 0 }

func (s *sample) len() int { return int(min(s.added, sampleSize)) }

// rate returns the new flows per nanosecond, from the oldest in the sample until now.
func (s *sample) rate(now int64) float64 {
	oldest := s.times[(s.added-uint64(s.len()))%sampleSize]
	return float64(s.len()) / float64(max(now-oldest, 1))
}

// level is a size of network that a flood may come from or aim at: a prefix of the given length. Its aggregates
// keep a prefix of kept bits, which may be longer, since that makes at most 256 of them: a flood against a /24 is
// counted by host.
type level struct{ length, kept uint8 }

var (
	ipv4Levels = [...]level{{32, 32}, {24, 32}, {16, 24}, {8, 16}}
	ipv6Levels = [...]level{{128, 128}, {120, 128}, {64, 64}, {48, 56}, {32, 40}}
)

func levelsOf(isIPv6 bool) []level {
	if isIPv6 {
		return ipv6Levels[:]
	}
	return ipv4Levels[:]
}

// analysis takes networks out of a sample, the busiest first.
type analysis struct {
	flows [sampleSize]newFlow // the flows that no rule has taken come first
	left  int                 // how many flows no rule has taken
	total int                 // how many the sample had
	// groups is a hash table, probed linearly, that counts flows by a prefix or a port.
	groups [2 * sampleSize]group
	hash   hasher
}

type group struct {
	key   address
	flows int
}

// begin starts an analysis of a copy of the sample.
func (a *analysis) begin(s *sample) {
	a.total = copy(a.flows[:], s.flows[:s.len()])
	a.left = a.total
}

// shareLeft returns the fraction of the sample's flows that no rule has taken.
func (a *analysis) shareLeft() float64 { return float64(a.left) / float64(max(a.total, 1)) }

// count adds a flow to a group, and returns the group's size.
func (a *analysis) count(key address) int {
	for at := a.hash.of(key); ; at++ {
		if g := &a.groups[at%uint64(len(a.groups))]; g.flows == 0 || g.key == key {
			g.key = key
			g.flows++
			return g.flows
		}
	}
}

// candidate is the busiest network of one scope.
type candidate struct {
	network Network
	flows   int
}

// busiest returns the network that causes most of the flows that are left. It
// prefers hosts to networks, and small networks to large ones.
func (a *analysis) busiest() (_ Network, ok bool) {
	for rank := range max(len(ipv4Levels), len(ipv6Levels)) {
		var best candidate
		for _, isIPv6 := range [...]bool{false, true} {
			levels := levelsOf(isIPv6)
			if rank >= len(levels) {
				continue
			}
			from := a.busiestIn(scope{flow.Source, levels[rank].length, isIPv6})
			chosen := a.busiestIn(scope{flow.Destination, levels[rank].length, isIPv6})
			// If a source host and a destination host are about as busy, the source is chosen, so that the
			// destination's other clients stay exact. Among networks the source gets no such preference, since
			// spoofed sources may count up through one network.
			if from.flows > chosen.flows || rank == 0 && 10*from.flows >= 9*chosen.flows {
				chosen = from
			}
			if chosen.flows > best.flows {
				best = chosen
			}
		}
		if best.flows > 0 {
			return best.network, true
		}
	}
	return Network{}, false
}

// busiestIn returns the network of a scope that has most of the flows that are left. It returns the zero candidate
// unless the scope's networks that stand out are enough to be the cause.
func (a *analysis) busiestIn(s scope) (best candidate) {
	clear(a.groups[:])
	least := max(a.total/standOutShare, minGroup)
	covered := 0 // the flows of the networks that stand out
	for i := range a.flows[:a.left] {
		if a.flows[i].isIPv6 != s.isIPv6 {
			continue
		}
		prefix := a.flows[i].addresses[s.side].prefix(s.length)
		n := a.count(prefix)
		if n == least {
			covered += least
		} else if n > least {
			covered++
		}
		if n > best.flows {
			best = candidate{Network{prefix, s}, n}
		}
	}
	if covered*causeShare < a.left {
		return candidate{}
	}
	return best
}

// take removes a network's flows, and returns the rule for them.
func (a *analysis) take(n Network) Rule {
	before := a.left
	for i := a.left - 1; i >= 0; i-- {
		if n.contains(&a.flows[i]) {
			a.left--
			a.flows[i], a.flows[a.left] = a.flows[a.left], a.flows[i]
		}
	}
	r := Rule{network: n, ports: a.commonPorts(a.flows[a.left:before])}
	for _, level := range levelsOf(n.scope.isIPv6) {
		if level.length == n.scope.length {
			r.keepPrefix(level.kept)
		}
	}
	return r
}

// takeAll returns the rule that matches every flow.
func (a *analysis) takeAll() Rule {
	return Rule{aggregation: flow.KeepNoAddress, ports: a.commonPorts(a.flows[:a.left])}
}

// commonPorts returns, for each side, up to keptPorts ports that are common among the flows.
func (a *analysis) commonPorts(flows []newFlow) (ports [2][keptPorts]uint16) {
	least := max(len(flows)/commonShare, minGroup)
	for side := range flow.Sides {
		clear(a.groups[:])
		kept := 0
		for i := range flows {
			port := flows[i].ports[side]
			if a.count(address{high: uint64(port)}) == least && kept < keptPorts {
				ports[side][kept] = port
				kept++
			}
		}
	}
	return ports
}
