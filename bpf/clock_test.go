package bpf

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/packet"
)

func monotonic() int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return now.Nano()
}

// sharedTimes has one CPU receive a burst, and returns how many frames have the same time as the
// frame before them.
func sharedTimes(t *testing.T, c *Capture, burst int) (n int) {
	onCPU(t, 0, func() error { return c.receive(minimal, burst) })
	var before int64
	Equal(t, "frames", drain(c.Rings[0], func(f *packet.Frame) {
		if f.Time == before {
			n++
		}
		before = f.Time
	}), burst)
	return n
}

// makeBusy puts each CPU's clock into the state that a flood would leave.
func makeBusy(c *Capture) {
	for i := range c.cpuStates {
		clock := &c.cpuStates[i].Clock
		clock.Frames, clock.BusyUntil = 0, uint64(monotonic()+int64(time.Hour))
	}
}

func TestTimesAreExactBelowTenThousandFramesASecond(t *testing.T) {
	c := load(t, config(t, 1, 2<<20))
	for range 3 {
		Equal(t, "shared times", sharedTimes(t, c, 9999), 0)
		time.Sleep(time.Second)
	}
}

func TestExactTimesHoldInAFlood(t *testing.T) {
	cfg := config(t, 1, 8<<20)
	cfg.ExactTimes = true
	Equal(t, "shared times", sharedTimes(t, load(t, cfg), 50_000), 0)
}

func TestAFloodSharesReadingsOfTheClock(t *testing.T) {
	c := load(t, config(t, 1, 8<<20))
	shared := sharedTimes(t, c, 80_000)
	Between(t, "shared times, with at most 16 frames to a reading", shared, 1, 80_000*15/16)
}

func TestAReadingIsNotUsedInALaterTick(t *testing.T) {
	c := load(t, config(t, 1, 1<<20))
	for burst := 20; burst < 24; burst++ {
		makeBusy(c)
		sharedTimes(t, c, burst)
		awaitTick()
		before := monotonic()
		onCPU(t, 0, func() error { return c.receive(minimal, 1) })
		frames := drain(c.Rings[0], func(f *packet.Frame) { AtLeast(t, "the frame's time", f.Time, before) })
		Equal(t, "frames", frames, 1)
	}
}

// awaitTick returns after at least one kernel tick. It watches the coarse clock, which moves only
// at ticks.
func awaitTick() {
	var first, now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC_COARSE, &first)
	for now = first; now.Nano()-first.Nano() < int64(20*time.Millisecond); time.Sleep(time.Millisecond) {
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC_COARSE, &now)
	}
}
