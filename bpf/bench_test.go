package bpf

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

var ringBufferCommit = flag.String("ring-buffer-commit", "546c46b", "the release whose program, on BPF ring buffers, is raced")

// A lap fills most of a ring.
const benchRingSize, framesPerLap = 32 << 20, 150_000

// racer is an XDP program, and a way to empty its rings that returns its drops.
type racer struct {
	program *ebpf.Program
	empty   func() uint64
}

func dropOnly(b *testing.B) racer {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 1), asm.Return()}})
	Must(b, err)
	b.Cleanup(func() { _ = program.Close() })
	return racer{program, func() uint64 { return 0 }}
}

func present(b *testing.B, cfg Config, exact bool) racer {
	cfg.ExactTimes = exact
	c := load(b, &cfg)
	return racer{c.Inbound, func() (dropped uint64) {
		for _, r := range c.Rings {
			drain(r, ignore)
			dropped += r.Dropped()
		}
		return dropped
	}}
}

// released takes its program from the repository's history.
func released(b *testing.B, cfg *Config) racer {
	object, err := exec.Command("git", "show", *ringBufferCommit+":bpf/capture_bpfel.o").Output()
	Must(b, err)
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	Must(b, err)
	v := spec.Variables
	Must(b, errors.Join(v["workers"].Set(uint32(cfg.Workers)), v["seed"].Set(cfg.seed), v["decap"].Set(^uint8(0)),
		v["wake_every"].Set(uint64(benchRingSize/16)), v["verdict"].Set(uint32(1))))
	loaded, err := ebpf.NewCollection(spec)
	Must(b, err)
	b.Cleanup(loaded.Close)
	var positions [][2]*atomic.Uint64 // of the consumer and the producer
	for worker := range uint32(cfg.Workers) {
		ring, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: benchRingSize})
		Must(b, err)
		word := func(page, protection int) *atomic.Uint64 {
			mapped, err := unix.Mmap(ring.FD(), int64(page*os.Getpagesize()), os.Getpagesize(), protection, unix.MAP_SHARED)
			Must(b, err)
			b.Cleanup(func() { _ = unix.Munmap(mapped) })
			return &view[atomic.Uint64](mapped)[0]
		}
		positions = append(positions, [2]*atomic.Uint64{word(0, unix.PROT_READ|unix.PROT_WRITE), word(1, unix.PROT_READ)})
		Must(b, errors.Join(loaded.Maps["rings"].Put(worker, ring), ring.Close()))
	}
	return racer{loaded.Programs[InboundName], func() (dropped uint64) {
		for worker, p := range positions {
			var n uint64
			p[0].Store(p[1].Load())
			Must(b, loaded.Maps["drops"].Lookup(uint32(worker), &n))
			dropped += n
		}
		return dropped
	}}
}

// BenchmarkProgram has the kernel time XDP programs in turns. The first laps
// only touch the rings' pages, and don't count. Run it with -benchtime 1x.
func BenchmarkProgram(b *testing.B) {
	const coldLaps, laps = 8, 21
	inner := Stack(IP("192.0.2.1", "192.0.2.2"), UDP(1, 9), Payload(18))
	for _, shape := range []struct {
		name    string
		workers int
		frame   []byte
	}{
		{"IPv4", 1, minimal}, {"IPv4", 4, minimal}, {"IPv6", 4, Ether(pair(1).Layer, UDP(1, 9))},
		{"labels", 4, Ether(MPLS(1, 2), inner)}, {"ERSPAN", 4, Ether(wrappings["ERSPAN"], inner)},
	} {
		b.Run(fmt.Sprint(shape.name, "/workers=", shape.workers), func(b *testing.B) {
			cfg := config(b, shape.workers, benchRingSize)
			racers := map[string]racer{"drop-only": dropOnly(b), "released": released(b, cfg), "capture": present(b, *cfg, false), "exact-times": present(b, *cfg, true)}
			times := map[string][]float64{}
			for range coldLaps + laps {
				for name, r := range racers {
					each, err := run(r.program, shape.frame, framesPerLap)
					Must(b, err)
					Equal(b, name+": frames without room", r.empty(), 0)
					times[name] = append(times[name], float64(each.Nanoseconds()))
				}
			}
			b.ReportMetric(0, "ns/op")
			for name, all := range times {
				b.ReportMetric(slices.Sorted(slices.Values(all[coldLaps:]))[laps/2], "ns-"+name)
			}
		})
	}
}
