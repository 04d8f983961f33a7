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
	const loopback = 1                // the interface's index
	const sourceAt, portsEnd = 26, 38 // a frame's addresses and ports lie between these offsets
	host := Host(t)
	frame := Ether(IP("10.0.0.0", "192.0.2.2"), UDP(1, 9))
	for _, flows := range []int{50, 0} {
		config := bpf.Config{Steering: bpf.Steering{Workers: 1}, Features: bpf.Probe(), RingSize: 32 << 20, Drop: true}
		capture, err := bpf.Load(&config)
		Must(t, err)
		defer capture.Close()
		traffic := lineload.Traffic{Frame: frame, IPAt: 14, Flows: flows, SourceBits: 24}
		load := lineload.Load{Traffic: traffic, Rate: lineload.MinRate, Duration: 100 * time.Millisecond}
		var result lineload.Result
		Must(t, host.Do(func() (err error) {
			result, err = load.Offer(capture.Inbound, loopback)
			return err
		}))
		read := 0
		keys := map[string]bool{}
		var frames [packet.BatchSize]packet.Frame
		for n := 1; n > 0; read += n {
			n = capture.Rings[0].Read(frames[:], 0)
			for _, f := range frames[:n] {
				keys[string(f.Data[sourceAt:portsEnd])] = true
			}
		}
		Equal(t, "frames", uint64(read), result.Frames)
		AtMost(t, "frames in a tenth of a second, with a margin of 10%", read, lineload.MinRate/10*11/10)
		wantFlows := flows
		if flows == 0 { // each frame is a new flow
			wantFlows = read
		}
		Equal(t, fmt.Sprint("flows, with Flows of ", flows), len(keys), wantFlows)
	}
}
