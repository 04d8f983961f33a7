package capture

import (
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/packet"
)

func TestAStepOfTheSystemClockDoesNotShowInFrames(t *testing.T) {
	const start, second = int64(1e18), int64(time.Second)
	for _, step := range []int64{3600 * second, -3600 * second} {
		wall, monotonic := start, 50*second
		c := newSteadyClock(func() (int64, int64) { return wall, monotonic })
		wall, monotonic = wall+2*second+step, monotonic+2*second
		c.tick()
		frames := []packet.Frame{{Time: start + second}, {Time: wall}} // before and after the step
		c.fromWall(frames)
		Equal(t, "times", [2]int64{frames[0].Time, frames[1].Time}, [2]int64{start + second, start + 2*second})
		Equal(t, "clock and skew", [2]int64{c.now, c.skew}, [2]int64{start + 2*second, step})
	}
}
