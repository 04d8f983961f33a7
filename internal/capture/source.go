package capture

import (
	"io"
	"time"

	"flowprobe/internal/packet"
)

// settleTime is how long a frame can take from the wire to a worker's view.
const settleTime = 2*blockTimeout + 20*time.Millisecond

// liveSource is one worker's Source.
type liveSource struct {
	live      *Live
	ring      ring
	clock     steadyClock
	first     bool  // it reports what concerns all workers
	stoppedAt int64 // when it noticed Stop
}

func (s *liveSource) Read(frames []packet.Frame, wait bool) (int, error) {
	s.clock.tick()
	n := s.ring.read(frames, &s.clock)
	if n == 0 && wait {
		if s.stoppedAt != 0 && s.clock.now-s.stoppedAt > int64(settleTime) {
			return 0, io.EOF
		}
		if s.stoppedAt == 0 && s.live.stopped.Load() {
			s.stoppedAt = s.clock.now
		}
		s.ring.wait()
		s.clock.tick()
		n = s.ring.read(frames, &s.clock)
	}
	relabel(frames[:n], *s.live.aliases.Load())
	return n, nil
}

func (s *liveSource) Now() int64 { return s.clock.now - int64(settleTime) }

func (s *liveSource) Status() Status {
	status := Status{Drops: s.ring.drops(), Skew: s.clock.skew}
	if s.first {
		status.LinkGaps, status.CardDrops = s.live.gaps.Load(), *s.live.cardDrops.Load()
	}
	return status
}

func (s *liveSource) Stop() { s.live.stop() }
