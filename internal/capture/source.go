package capture

import (
	"io"
	"slices"
	"time"

	"flowprobe/internal/packet"
)

// maxDelay is how long a frame can take from the wire to a worker's view.
const maxDelay = 2*blockTimeout + 20*time.Millisecond

// Source is one worker's frames. That worker owns it; only Stop may be called
// from other goroutines.
type Source struct {
	live      *Live
	ring      ring
	clock     steadyClock
	first     bool  // it reports what concerns all workers
	stoppedAt int64 // when it noticed Stop
}

// Read returns frames that are valid until the next call. It returns 0 when
// there are none, after a moment if wait is set, and 0 with io.EOF at the end.
func (s *Source) Read(frames []packet.Frame, wait bool) (int, error) {
	s.clock.tick()
	n := s.ring.read(frames, &s.clock)
	if n == 0 && wait {
		if s.stoppedAt != 0 && s.clock.now-s.stoppedAt > int64(maxDelay) {
			return 0, io.EOF
		}
		if s.stoppedAt == 0 && s.live.stopped.Load() {
			s.stoppedAt = s.clock.now
		}
		s.ring.wait()
		s.clock.tick()
		n = s.ring.read(frames, &s.clock)
	}
	if aliases := *s.live.aliases.Load(); slices.ContainsFunc(aliases, alias.changesFrames) {
		relabel(frames[:n], aliases)
	}
	return n, nil
}

// Now returns the time up to which all frames have been read, if Read had none.
func (s *Source) Now() int64 { return s.clock.now - int64(maxDelay) }

// Status may cost a system call.
func (s *Source) Status() Status {
	status := Status{Drops: s.ring.drops(), Skew: s.clock.skew}
	if s.first {
		status.LinkGaps, status.CardDrops = s.live.gaps.Load(), *s.live.cardDrops.Load()
	}
	return status
}

// Backlog is cheap enough to ask after every Read.
func (s *Source) Backlog() Backlog { return s.ring.backlog() }

// Stop ends capture for all workers. What is in the rings is still read.
func (s *Source) Stop() { s.live.stop() }
