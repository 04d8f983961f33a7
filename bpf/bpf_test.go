package bpf

import (
	"fmt"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	. "flowprobe/internal/testenv"
	"flowprobe/internal/traffic"
)

// BenchmarkProgram has the kernel time the XDP program on a minimal frame, and
// a program that only drops. Run it with -benchtime 1x.
func BenchmarkProgram(b *testing.B) {
	Root(b)
	const repeat, ringSize, xdpDrop = 300_000, 32 << 20, 1 // the ring has room for all
	frame := traffic.Ether(traffic.IP("10.0.0.1", "10.0.0.2"), traffic.UDP(1, 9), traffic.Payload(18))
	nanoseconds := func(b *testing.B, p *ebpf.Program) float64 {
		verdict, each, err := p.Benchmark(frame, repeat, nil)
		Must(b, err)
		Equal(b, "verdict", verdict, xdpDrop)
		return float64(each.Nanoseconds())
	}
	for _, workers := range []int{1, 4} {
		b.Run(fmt.Sprint("workers=", workers), func(b *testing.B) {
			drop, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpDrop), asm.Return()}})
			Must(b, err)
			defer func() { Must(b, drop.Close()) }()
			c, err := LoadCapture(&Steering{Workers: workers}, ringSize, true)
			Must(b, err)
			defer c.Close()
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(nanoseconds(b, drop), "ns-drop-only")
			b.ReportMetric(nanoseconds(b, c.Inbound), "ns-capture")
			for worker := range uint32(workers) {
				var dropped uint64
				Must(b, c.Drops.Lookup(worker, &dropped))
				Equal(b, "frames without room", dropped, 0)
			}
		})
	}
}
