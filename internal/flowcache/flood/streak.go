package flood

import "flowprobe/internal/flow"

// Streak tells which packets Admit would give the rule that it gave last, and do nothing else for.
// Most packets of a flood are such, so the cache can count them in a short loop.
type Streak struct {
	Rule *Rule // nil if there are no such packets
	// network is the rule's, under the matcher's mask. A rule for all flows has neither.
	matcher matcher
	network pattern
	// From and Until bound their times.
	From, Until int64
}

// Streak is for packets of one IP version, and is valid until the next call of Admit.
func (g *Guard) Streak(isIPv6 bool) Streak {
	s, rules := Streak{From: g.Counts.Latest, Until: g.reviewAt}, &g.rules
	if g.limit > 0 {
		s.Until = min(s.Until, g.secondEnd)
	}
	switch {
	case g.clock.offset != 0 || g.clock.latest != s.From:
	case rules.latest != nil && rules.matchers[0].isIPv6 == isIPv6:
		s.Rule = rules.latest
		s.matcher, s.network = rules.matchers[0], rules.latest.pattern
	case rules.hasCatchAll && rules.count == 0:
		s.Rule = &rules.catchAll
	}
	return s
}

// Covers reports whether the first packet of a flow belongs to the streak, if its time does.
func (s *Streak) Covers(key flow.ShortKey, ipv6 *flow.Addresses, hash uint32) bool {
	return s.matcher.patternOf(key, ipv6).equals(s.network) && hash%repeatSampling != 0
}

// AddStreak stands for calls of Admit and CountAggregated for some frames of a streak. The last came at time latest.
func (g *Guard) AddStreak(frames int, packets uint64, latest int64) {
	g.newFlows += frames
	g.matched += frames
	g.clock.latest = latest
	g.Counts.note(latest)
	g.CountAggregated(packets)
}
