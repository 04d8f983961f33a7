package flood

// steadyClock turns the times of packets into times that never go back. A capture's clock
// may have been set back, and a merged capture may mix the packets of two clocks.
type steadyClock struct {
	latest int64 // that it has returned
	offset int64 // whole seconds that are added to a packet's time
	// behindSince is the earliest time of the latest run of packets that were over a second late.
	behindSince int64
	isBehind    bool
}

// at stands still for late packets. Once a second's worth of them have come in a row, it follows their clock.
func (c *steadyClock) at(packetTime int64) int64 {
	now := packetTime + c.offset
	if now >= c.latest-second {
		c.latest, c.isBehind = max(c.latest, now), false
		return c.latest
	}
	return c.late(now)
}

func (c *steadyClock) late(now int64) int64 {
	if !c.isBehind || now < c.behindSince {
		c.behindSince, c.isBehind = now, true
	}
	if now-c.behindSince >= second {
		step := ((c.latest-now)/second + 1) * second
		c.offset += step
		c.latest, c.isBehind = now+step, false
	}
	return c.latest
}
