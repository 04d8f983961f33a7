package sink

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
)

// statistics keeps a sink's statistics (RFC 7011, 4.1 to 4.3) since the probe started.
type statistics struct{ flowipfix.Statistics }

// sent counts a message that was passed to the output.
func (s *statistics) sent(message []byte, flows flow.Tally) {
	s.Messages++
	s.Octets += uint64(len(message))
	s.Records += flows.Records
}

// update notes the packets that the meter missed and the records that were not sent, and when those counts grew.
// lost is the sink's own total, to which update adds the overflow of the sink's queue.
func (s *statistics) update(p *meter.Progress, lost flow.Tally) {
	if ignored := p.Stats.KernelDrops + p.Stats.Fates[packet.Malformed]; ignored > s.Ignored {
		s.Ignored = ignored
		s.IgnoredDuring.Add(p.Now, p.Now)
	}
	lost.Add(p.Overflow)
	if lost != s.NotSent {
		s.NotSent = lost
		s.NotSentDuring.Add(p.Now, p.Now)
	}
}
