package flood

// This file finds who stands out in a sample of new flows.

import "flowprobe/internal/flow"

const (
	sampleSize = 1024
	// A network stands out if it has one in standOutShare of the sample's flows, and at least minGroup.
	standOutShare, minGroup = 64, 4
	// Networks of one size are taken for the cause if together they have one in causeShare of the flows that are left.
	causeShare = 4
	// A port is common if one in commonShare of a rule's flows has it, and at least minGroup.
	commonShare = 8
)

// sample holds the latest new flows that matched no rule.
type sample struct {
	flows [sampleSize]newFlow
	times [sampleSize]int64
	added uint64
}

func (s *sample) add(key flow.ShortKey, ipv6 *flow.Addresses, now int64) {
	s.flows[s.added%sampleSize].set(key, ipv6)
	s.times[s.added%sampleSize] = now
	s.added++
}

func (s *sample) clear() { s.added = 0 }

func (s *sample) len() int { return int(min(s.added, sampleSize)) }

// rate returns how many flows came in a nanosecond.
func (s *sample) rate(now int64) float64 {
	oldest := s.times[(s.added-uint64(s.len()))%sampleSize]
	return float64(s.len()) / float64(max(now-oldest, 1))
}

// level is a size of network that a flood may come from or aim at. Its records keep
// a longer prefix, where that makes at most 256 of them: a flood against a /24 is counted by host.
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
	flows [sampleSize]newFlow // those that are left, at the front
	left  int
	total int
	// groups counts flows by an address or a port. It is probed linearly.
	groups [2 * sampleSize]group
	hash   hasher
}

type group struct {
	key   address
	flows int
}

func (a *analysis) begin(s *sample) {
	a.total = copy(a.flows[:], s.flows[:s.len()])
	a.left = a.total
}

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
			// Between two hosts, the source is to blame: the other's clients then stay exact.
			// Between networks it is not, since spoofed sources may count up through theirs.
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

// busiestIn returns no candidate unless the networks that stand out in a scope are enough to be the cause.
func (a *analysis) busiestIn(s scope) (best candidate) {
	clear(a.groups[:])
	least, covered := max(a.total/standOutShare, minGroup), 0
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
			r.keep(level.kept)
		}
	}
	return r
}

// takeAll returns the rule that matches every flow.
func (a *analysis) takeAll() Rule {
	return Rule{aggregation: flow.KeepNoAddress, ports: a.commonPorts(a.flows[:a.left])}
}

func (a *analysis) commonPorts(flows []newFlow) (ports [2][keptPorts]uint16) {
	least := max(len(flows)/commonShare, minGroup)
	for side := range flow.Sides {
		clear(a.groups[:])
		kept := 0
		for i := range flows {
			if port := flows[i].ports[side]; a.count(address{high: uint64(port)}) == least && kept < keptPorts {
				ports[side][kept] = port
				kept++
			}
		}
	}
	return ports
}
