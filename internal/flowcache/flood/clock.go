package flood

// steadyClock turns the times of packets into times that never go back. A capture's clock
// may have been set back, and a merged capture may mix the packets of two clocks.
type steadyClock struct {
	latest int64 // the highest time that at has returned
	offset int64 // whole seconds that are added to a packet's time
	// behindSince is the earliest time of the latest run of packets that were over a second late.
	behindSince int64
	isBehind    bool // such a run is going on
}

// at returns the steady time of a packet. It stands still for late packets. Once they have come in a row for a
// second, by their own clock, it follows that clock.
func (c *steadyClock) at(packetTime int64) int64 {
	now := packetTime + c.offset
	if now >= c.latest-second {
		c.latest = max(c.latest, now)
		c.isBehind = false
		return c.latest
	}
	return c.atLate(now)
}

// atLate is the rare part of at, for a packet that is over a second late.
func (c *steadyClock) atLate(now int64) int64 {
	if !c.isBehind || now < c.behindSince {
		c.behindSince = now
		c.isBehind = true
	}
	if now-c.behindSince >= second {
		step := ((c.latest-now)/second + 1) * second
		c.offset += step
		c.latest = now + step
		c.isBehind = false
	}
	return c.latest
}
