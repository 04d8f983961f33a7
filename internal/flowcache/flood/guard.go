// Package flood decides which new flows lose their detail when there are too many.
//
// A Guard is alerted when a worker falls behind, or when a set number of flows
// has begun within a second. It then takes a sample of the new flows, finds the
// hosts or networks that cause most of them, and makes a rule for each. New flows
// that match a rule are aggregated: they lose the other address and their scattered ports.
//
// Rules end when their flood does, and after a few seconds in any case. If they are still
// needed, the next alert makes them again. That way a host that was suspected wrongly is soon exact again.
package flood

import (
	"time"

	"flowprobe/internal/flow"
)

const (
	second = int64(time.Second)
	// The hold is how long the rules that an alert leads to may last. It starts at minHold, and grows by a factor
	// of holdGrowth each time that rules are needed again, up to maxHold. Those rules are reviewed every minHold.
	minHold, maxHold = second / 8, 8 * second
	holdGrowth       = 4
	// Calm is how long nothing is aggregated before a flood counts as over.
	Calm = 5 * second
	// After an alert, one packet in affordableShare may still begin an exact flow.
	affordableShare = 16
	// minSample is the fewest flows that an analysis needs. A lower limit on new flows is raised to minSample.
	minSample = 16
)

// Guard watches the new flows of one shard. One goroutine owns it, and it never allocates.
// Its clock is the packets' time, in nanoseconds.
type Guard struct {
	Counts Counts

	rules    ruleSet
	reviewAt int64 // when the rules are next renewed or dropped
	sample   sample
	analysis analysis

	// These are for rules that were made after an alert.
	hold, holdEnd int64   // how long the rules may last, and until when
	floodRate     float64 // new flows per nanosecond when the rules were made
	reviewedAt    int64   // when the rules were made or last renewed
	matched       int     // packets that have matched a rule since reviewedAt
	repeats       repeats
	isWarmingUp   bool // the latest rules ended because their flows kept coming back, as ordinary flows do

	isAlerted bool // an alert awaits its analysis
	alertedBy Cause
	// Since the alert: all packets, the calls of Admit, and the calls that matched no rule.
	packets, newFlows, exactFlows int

	// The limit works in whole seconds. In each second, the first limit flows are exact. After those, a reserve
	// of as many again is left for the flows that match no rule.
	limit           int
	secondEnd       int64
	begunThisSecond int  // exact flows
	nextAnalysis    int  // the value of begunThisSecond at which enforceLimit is due
	isUndecided     bool // the limit is reached, and the first analysis found no network that stands out

	clock steadyClock
}

// NewGuard returns a guard that aggregates once limit flows have begun within a
// second, and after an alert. A limit of 0 is none.
func NewGuard(limit int) *Guard {
	g := &Guard{limit: limit}
	g.rules.hash, g.analysis.hash = newHasher(), newHasher()
	return g
}

// IsWatching reports whether Admit has to be asked about new flows.
func (g *Guard) IsWatching() bool { return g.limit > 0 || g.isAlerted || g.HasRules() }

// ExpectsFlood reports whether a flood was aggregated a moment ago. If its rules have
// ended and it goes on, it pays to alert the guard at the first sign of a backlog.
func (g *Guard) ExpectsFlood(now int64) bool {
	return g.Counts.Latest != 0 && now-g.Counts.Latest < 2*minHold && !g.isWarmingUp
}

// Alert says that a ring or a queue is filling. Each alert leads to one analysis, unless Relax comes first.
func (g *Guard) Alert(cause Cause) {
	if !g.isAlerted {
		g.isAlerted = true
		g.alertedBy = cause
		g.packets = 0
		g.newFlows, g.exactFlows = 0, 0
	}
}

// Relax withdraws an alert of the given cause. Any rules that the alert has led to stay until they end.
func (g *Guard) Relax(cause Cause) { g.isAlerted = g.isAlerted && g.alertedBy != cause }

// AddPackets counts n packets, of new flows and of open ones. An alert compares the new flows with that count.
func (g *Guard) AddPackets(n int) { g.packets += n }

// HasRules reports whether new flows are being aggregated.
func (g *Guard) HasRules() bool { return !g.rules.isEmpty() }

// Admit decides about a packet that has no flow, given its key and a hash of the key. It reads ipv6 only for an
// IPv6 key. It returns the rule that aggregates the packet, which is valid until the next call, or nil if the
// packet is to begin an exact flow.
func (g *Guard) Admit(key flow.ShortKey, ipv6 *flow.Addresses, hash uint32, packetTime int64) *Rule {
	now := g.clock.at(packetTime)
	if now >= g.reviewAt && g.HasRules() {
		g.review(now)
	}
	if g.limit > 0 && now >= g.secondEnd {
		g.beginSecond(now)
	}
	g.newFlows++
	r := g.rules.match(key, ipv6)
	if r == nil {
		g.sample.add(key, ipv6, now)
		g.countExact(now)
		return nil
	}
	g.Counts.addTime(packetTime)
	g.matched++
	g.repeats.add(hash)
	return r
}

// review renews the rules while their hold lasts, their flood keeps a quarter of its rate, and its flows don't keep
// coming back. Otherwise it drops the rules.
func (g *Guard) review(now int64) {
	keepsRate := 4*float64(g.matched) >= g.floodRate*float64(now-g.reviewedAt)
	goesOn := now > g.reviewedAt && now < g.holdEnd && keepsRate
	g.isWarmingUp = g.repeats.areCommon()
	if goesOn && !g.isWarmingUp {
		g.reviewAt, g.reviewedAt = now+minHold, now
		g.matched = 0
	} else {
		g.rules.clear()
		g.holdEnd = 0
	}
}

// CountAggregated adds packets to Counts, under the cause of the latest rules.
func (g *Guard) CountAggregated(packets uint64) { g.Counts.Packets[g.Counts.Cause] += packets }

// beginSecond renews the allowance of the limit.
func (g *Guard) beginSecond(now int64) {
	g.secondEnd = now - now%second + second
	g.begunThisSecond = 0
	g.nextAnalysis = max(g.limit, minSample)
	g.isUndecided = false
	g.sample.clear()
}

// countExact counts a flow that matches no rule, and makes any rules that are due.
func (g *Guard) countExact(now int64) {
	g.begunThisSecond++
	g.exactFlows++
	switch {
	case g.limit > 0 && g.begunThisSecond >= g.nextAnalysis:
		g.enforceLimit(now)
	case g.isAlerted && g.exactFlows >= sampleSize && g.sample.len() == sampleSize:
		g.answerAlert(now)
	}
}

// answerAlert makes rules until the flows that match none are few enough. If no network stands out at all, it makes
// a rule for all flows.
func (g *Guard) answerAlert(now int64) {
	g.isAlerted = false
	// A ring fills for want of CPU time, which all packets take. A queue fills with new flows alone.
	load := g.packets
	if g.alertedBy == Queue {
		load = g.newFlows
	}
	affordable := float64(load) / affordableShare / float64(g.exactFlows) // the share that may stay exact
	if affordable >= 1 {
		return
	}
	if g.rules.isEmpty() {
		g.beginHold(now)
	}
	g.makeRules(affordable, true, g.alertedBy, now+minHold)
}

// beginHold sets how long a new set of rules may last: longer than the last set, if the same flood goes on.
func (g *Guard) beginHold(now int64) {
	if g.Counts.IsFlooded(now) && !g.isWarmingUp {
		g.hold = min(max(g.hold*holdGrowth, minHold), maxHold)
	} else {
		g.hold = minHold
	}
	g.holdEnd = now + g.hold
	g.floodRate = g.sample.rate(now)
	g.reviewedAt = now
	g.matched = 0
}

// enforceLimit makes rules so that the reserve lasts until the end of the second. It is called when the limit is
// reached, and then whenever half of the remaining reserve is gone. With no reserve left, it aggregates all flows.
func (g *Guard) enforceLimit(now int64) {
	allowance := max(g.limit, minSample)
	reserve := 2*allowance - g.begunThisSecond
	g.nextAnalysis = g.begunThisSecond + max(reserve/2, minSample/2)
	expected := g.sample.rate(now) * float64(g.secondEnd-now) // new flows by the end of the second
	// The floor spares hosts that merely stand out among the few flows beside a flood.
	affordable := max(float64(reserve)/expected, 1.0/8)
	if g.begunThisSecond == allowance || g.isUndecided {
		affordable = min(affordable, 3.0/4)
	}
	made := g.makeRules(affordable, g.isUndecided, Limit, g.secondEnd)
	// A flood that has only just begun is lost among the flows before it. A fresh sample shows it.
	g.isUndecided = g.begunThisSecond == allowance && !made
	if g.isUndecided {
		g.sample.clear()
		g.nextAnalysis = g.begunThisSecond + min(max(allowance/4, minSample), sampleSize/4)
	}
	if reserve <= 0 {
		g.addRule(CatchAll, Limit, g.secondEnd)
	}
}

// makeRules adds rules, which last until end, until they match all but the affordable share of the sample. If no
// rule can be made and orAll is set, it adds one that matches every flow. It reports whether it has added any.
func (g *Guard) makeRules(affordable float64, orAll bool, cause Cause, end int64) bool {
	a := &g.analysis
	a.begin(&g.sample)
	made := false
	for a.shareLeft() > affordable && !g.rules.isFull() {
		network, ok := a.busiest()
		if !ok {
			break
		}
		g.addRule(a.take(network), cause, end)
		made = true
	}
	if !made && orAll {
		g.addRule(a.takeAll(), cause, end)
	}
	if made || orAll {
		g.sample.clear()
	}
	return made || orAll
}

// addRule adds a rule. The rules are reviewed together: at the end of the first, or of a later one for the limit.
func (g *Guard) addRule(r Rule, cause Cause, end int64) {
	if g.rules.isEmpty() {
		g.reviewAt = end
		g.Counts.Busiest = r.network
	}
	if cause == Limit {
		g.reviewAt = max(g.reviewAt, end)
	}
	g.Counts.Cause = cause
	g.rules.add(r)
}
