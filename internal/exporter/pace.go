package exporter

import "time"

const (
	// defaultRate, in datagrams a second, is safe for a collector with default socket buffers.
	defaultRate = 5000
	// burst is how far sending may run ahead of its pace. With the default rate,
	// that is a quarter of what Linux's default receive buffer holds.
	burst = 4 * time.Millisecond
)

// pacer spaces datagrams out.
type pacer struct{ sendAt time.Time }

// wait returns when the next may go.
func (p *pacer) wait(interval time.Duration) {
	if now := time.Now(); interval == 0 || p.sendAt.Before(now) {
		p.sendAt = now
	} else if ahead := p.sendAt.Sub(now); ahead > burst {
		time.Sleep(ahead - burst/2)
	}
	p.sendAt = p.sendAt.Add(interval)
}

// interval returns the time between datagrams. A rate in the URL is a limit. The
// default yields rather than lose records: from a backlog that is half full, the
// interval shrinks, to nothing at a full one.
func (e *Exporter) interval() time.Duration {
	const usual, half = time.Second / defaultRate, MaxBacklog / 2
	switch rate := e.target.rate; {
	case rate > 0:
		return time.Second / time.Duration(rate)
	case rate == 0:
		return 0
	case !e.Urgent.Load():
		return usual
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return usual * time.Duration(min(max(MaxBacklog-maxInFlight-e.bytes, 0), half)) / half
}
