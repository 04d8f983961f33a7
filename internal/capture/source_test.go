package capture

import (
	"io"
	"testing"
	"time"

	"flowprobe/internal/capture/nic"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/packet"
)

// delayedRing has one frame, which appears at a given time. Its clock moves only while the reader
// waits.
type delayedRing struct {
	now, showsAt time.Duration
	taken        bool
}

func (r *delayedRing) read(frames []packet.Frame, _ *steadyClock) int {
	if r.taken || r.now < r.showsAt {
		return 0
	}
	r.taken = true
	frames[0] = packet.Frame{Interface: 1}
	return 1
}

func (r *delayedRing) wait()            { r.now += 10 * time.Millisecond }
func (r *delayedRing) drops() uint64    { return 5 }
func (r *delayedRing) backlog() Backlog { return Backlog{} }

func (r *delayedRing) source() *Source {
	s := sourceOf(newSteadyClock(func() (int64, int64) { return 1e18 + int64(r.now), int64(r.now) }), r)
	s.ring = r
	return s
}

func TestAStoppedSourceWaitsForTheKernelsLastBlock(t *testing.T) {
	s := (&delayedRing{showsAt: 2 * blockTimeout}).source()
	s.live.stopped.Store(true)
	var frames int
	var err error
	for i := 0; i < 100 && err == nil; i++ {
		var n int
		n, err = s.Read(make([]packet.Frame, 1), true)
		frames += n
	}
	Equal(t, "frames", frames, 1)
	Equal(t, "end", err, io.EOF)
}

func TestAnIdleSourceGoesOnAndAllowsForFramesOnTheirWay(t *testing.T) {
	s := (&delayedRing{showsAt: time.Hour}).source()
	for range 100 {
		_, err := s.Read(make([]packet.Frame, 1), true)
		Must(t, err)
	}
	Equal(t, "time up to which all is read", time.Duration(s.Now()-1e18), time.Second-maxDelay)
}

func TestASourceLabelsFramesAsItsPortSays(t *testing.T) {
	for _, port := range []Port{{Index: 9}, {Index: 1, Outbound: true}} {
		s := (&delayedRing{}).source()
		s.live.aliases.Store(&[]alias{{1, port}})
		frames := make([]packet.Frame, 1)
		_, err := s.Read(frames, false)
		Must(t, err)
		Equal(t, "label", Port{Index: frames[0].Interface, Outbound: frames[0].Outbound}, port)
	}
}

func TestOnlyTheFirstSourceReportsWhatAllShare(t *testing.T) {
	s := (&delayedRing{}).source()
	s.clock.skew = 4
	s.live.gaps.Store(2)
	s.live.nicDrops.Store(&nic.Account{Unread: 3})
	Equal(t, "another source", s.Status(), Status{Drops: 5, Skew: 4})
	s.first = true
	Equal(t, "the first", s.Status(), Status{Drops: 5, Skew: 4, LinkGaps: 2, NICDrops: nic.Account{Unread: 3}})
}
