package capture

import (
	"io"
	"slices"
	"time"

	"flowprobe/internal/packet"
)

// maxDelay is how long a frame can take from the wire to a worker's view.
const maxDelay = 2*blockTimeout + 20*time.Millisecond

// Source yields one worker's frames. That worker owns it, and only Stop may be called from other
// goroutines. It must not be used after its Live is closed.
type Source struct {
	live      *Live
	ring      ring
	clock     steadyClock
	first     bool  // only the first source reports the counters that all share, so that they count once
	stoppedAt int64 // when Read noticed Stop; 0 before then
}

// Read fills frames and returns how many it filled. They are valid until the next call. If there
// are none, it returns 0: at once, or after up to maxWait if wait is set. After Stop, a Read that
// may wait returns io.EOF once the ring is empty and no more frames can be on their way.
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

// Now returns the time up to which all frames have been read, provided that the last Read found
// none.
func (s *Source) Now() int64 { return s.clock.now - int64(maxDelay) }

// Status returns the source's counters and the skew of its clock. It may cost a system call.
func (s *Source) Status() Status {
	status := Status{Drops: s.ring.drops(), Skew: s.clock.skew}
	if s.first {
		status.LinkGaps = s.live.gaps.Load()
		status.NICDrops = *s.live.nicDrops.Load()
	}
	return status
}

// Backlog returns how far the worker is behind in its ring. It is cheap enough to call after every
// Read.
func (s *Source) Backlog() Backlog { return s.ring.backlog() }

// Stop ends capture for all workers. Read still returns the frames that are in the rings.
func (s *Source) Stop() { s.live.stop() }
