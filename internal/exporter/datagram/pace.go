package datagram

import "time"

// Special values of a rate.
const (
	unlimited    = 0
	adaptiveRate = -1 // defaultRate, but faster if records would otherwise be lost
)

const (
	// defaultRate, in datagrams a second, is safe for a collector with default socket buffers.
	defaultRate = 5000
	// burst is how far sending may run ahead of its pace. With the default rate,
	// that is a quarter of what Linux's default receive buffer holds.
	burst = 4 * time.Millisecond
)

// pacer spaces datagrams out.
type pacer struct {
	rate   int                                     // datagrams a second, or unlimited or adaptiveRate
	hasten func(usual time.Duration) time.Duration // see delivery.Queue
	sendAt time.Time                               // when the next datagram is due
}

// interval returns the time between datagrams. A rate from the URL is a firm limit, even if records are lost.
func (p *pacer) interval() time.Duration {
	switch p.rate {
	case unlimited:
		return 0
	case adaptiveRate:
		return p.hasten(time.Second / defaultRate)
	}
	return time.Second / time.Duration(p.rate)
}

// wait returns when the next datagram may be sent.
func (p *pacer) wait() {
	interval := p.interval()
	if now := time.Now(); interval == 0 || p.sendAt.Before(now) {
		p.sendAt = now
	} else if ahead := p.sendAt.Sub(now); ahead > burst {
		time.Sleep(ahead - burst/2)
	}
	p.sendAt = p.sendAt.Add(interval)
}
