package flood

import "flowprobe/internal/flow"

// Streak describes the packets for which Admit would return one known rule, and only count them. Most packets of a
// flood are like that, so the cache counts them in a short loop, and then calls AddStreak.
type Streak struct {
	Rule *Rule // nil if there are no such packets
	// A packet matches if the matcher turns its key into network. Both are zero for a rule for all flows.
	matcher matcher
	network pattern
	// A packet's time must be at least From, and less than Until.
	From, Until int64
}

// Streak returns the current streak for packets of one IP version. It is valid until the next call of Admit.
func (g *Guard) Streak(isIPv6 bool) Streak {
	s := Streak{From: g.Counts.Latest, Until: g.reviewAt}
	rules := &g.rules
	if g.limit > 0 {
		s.Until = min(s.Until, g.secondEnd)
	}
	switch {
	case g.clock.offset != 0 || g.clock.latest != s.From: // the guard's clock differs from the packets' times
	case rules.latest != nil && rules.matchers[0].isIPv6 == isIPv6:
		s.Rule = rules.latest
		s.matcher, s.network = rules.matchers[0], rules.latest.pattern
	case rules.hasCatchAll && rules.count == 0:
		s.Rule = &rules.catchAll
	}
	return s
}

// Covers reports whether a packet that has no flow belongs to the streak. The caller checks its time. A packet that
// is sampled for repeats doesn't belong, since Admit has to see it.
func (s *Streak) Covers(key flow.ShortKey, ipv6 *flow.Addresses, hash uint32) bool {
	return s.matcher.patternOf(key, ipv6).equals(s.network) && hash%repeatSampling != 0
}

// AddStreak does the counting of Admit and CountAggregated for the given number of frames of a streak, which held
// the given number of packets. The last frame came at time latest.
func (g *Guard) AddStreak(frames int, packets uint64, latest int64) {
	g.newFlows += frames
	g.matched += frames
	g.clock.latest = latest
	g.Counts.addTime(latest)
	g.CountAggregated(packets)
}
