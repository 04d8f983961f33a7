package sink

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
)

// statistics keeps a sink's statistics (RFC 7011, 4.1 to 4.3) since the probe started.
type statistics struct{ flowipfix.Statistics }

// sent counts a message that was handed on.
func (l *statistics) sent(message []byte, flows flow.Tally) {
	l.Messages++
	l.Octets += uint64(len(message))
	l.Records += flows.Records
}

// update notes the losses so far, and when they grew.
func (l *statistics) update(p *meter.Progress, lost flow.Tally) {
	if ignored := p.Stats.KernelDrops + p.Stats.Fates[packet.Malformed]; ignored > l.Ignored {
		l.Ignored = ignored
		l.IgnoredDuring.Add(p.Now, p.Now)
	}
	lost.Add(p.Overflow)
	if lost != l.NotSent {
		l.NotSent = lost
		l.NotSentDuring.Add(p.Now, p.Now)
	}
}
