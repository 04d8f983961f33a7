package lineload_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/cilium/ebpf/rlimit"

	"flowprobe/bpf"
	"flowprobe/internal/lab/lineload"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet"
)

func TestTheCaptureProgramGetsTheFramesAndFlowsThatAreAskedFor(t *testing.T) {
	Root(t)
	Must(t, rlimit.RemoveMemlock())
	const loopback, sourceAt, portsEnd = 1, 26, 38
	host := Host(t)
	for _, flows := range []int{50, 0} {
		capture, err := bpf.Load(&bpf.Config{Steering: bpf.Steering{Workers: 1}, Features: bpf.Probe(), RingSize: 32 << 20, Drop: true})
		Must(t, err)
		defer capture.Close()
		traffic := lineload.Traffic{Frame: Ether(IP("10.0.0.0", "192.0.2.2"), UDP(1, 9)), IPAt: 14, Flows: flows, SourceBits: 24}
		load := lineload.Load{Traffic: traffic, Rate: lineload.MinRate, Duration: 100 * time.Millisecond}
		var result lineload.Result
		Must(t, host.Do(func() (err error) {
			result, err = load.Offer(capture.Inbound, loopback)
			return err
		}))
		read, keys := 0, map[string]bool{}
		var frames [packet.BatchSize]packet.Frame
		for n := 1; n > 0; read += n {
			n = capture.Rings[0].Read(frames[:], 0)
			for _, f := range frames[:n] {
				keys[string(f.Data[sourceAt:portsEnd])] = true
			}
		}
		Equal(t, "frames", uint64(read), result.Frames)
		Equal(t, "no more than the rate allows", read <= lineload.MinRate/10*11/10, true)
		Equal(t, fmt.Sprint("flows, with Flows of ", flows), len(keys), map[int]int{50: 50, 0: read}[flows])
	}
}
