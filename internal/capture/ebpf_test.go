package capture

import (
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/packet"
)

func TestMorePortsAndSmallerRingsArePolledSooner(t *testing.T) {
	Equal(t, "the default ring", pollInterval(DefaultRingSize, 1), 10*time.Millisecond)
	Equal(t, "four ports", pollInterval(DefaultRingSize, 4), 3201*time.Microsecond)
	Equal(t, "the smallest ring", pollInterval(MinRingSize, 1), time.Millisecond)
}

func TestAnEBPFSourceReportsTheBacklogOfItsRing(t *testing.T) {
	source := FilledBlocks(t, 1, func(int) ([]byte, int64) { return make([]byte, 60), 0 })
	Equal(t, "with one of four blocks begun", source.Backlog(), Backlog{Waiting: 1, Room: 4})
	_, err := source.Read(make([]packet.Frame, 1), false)
	Must(t, err)
	Equal(t, "once that block is being read", source.Backlog(), Backlog{Read: 1, Room: 3})
}
