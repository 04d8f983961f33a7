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

var ringBufferCommit = flag.String("ring-buffer-commit", "546c46b",
	"the release to compare with, whose program uses BPF ring buffers")

const (
	benchRingSize = 32 << 20
	framesPerLap  = 150_000 // fills most of a ring
)

// candidate is an XDP program under test. empty empties its rings, and returns their drops.
type candidate struct {
	program *ebpf.Program
	empty   func() uint64
}

// dropOnly is the baseline: a program that only returns XDP_DROP.
func dropOnly(b *testing.B) candidate {
	drop := asm.Instructions{asm.Mov.Imm(asm.R0, 1), asm.Return()}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: drop})
	Must(b, err)
	b.Cleanup(func() { _ = program.Close() })
	return candidate{program, func() uint64 { return 0 }}
}

// current loads the capture program of the working tree.
func current(b *testing.B, cfg Config, exact bool) candidate {
	cfg.ExactTimes = exact
	c := load(b, &cfg)
	return candidate{c.Inbound, func() (dropped uint64) {
		for _, r := range c.Rings {
			drain(r, ignore)
			dropped += r.Dropped()
		}
		return dropped
	}}
}

// released loads the capture program of an earlier release from the repository's history.
func released(b *testing.B, cfg *Config) candidate {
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
			pageSize := os.Getpagesize()
			mapped, err := unix.Mmap(ring.FD(), int64(page*pageSize), pageSize, protection, unix.MAP_SHARED)
			Must(b, err)
			b.Cleanup(func() { _ = unix.Munmap(mapped) })
			return &view[atomic.Uint64](mapped)[0]
		}
		consumer := word(0, unix.PROT_READ|unix.PROT_WRITE)
		producer := word(1, unix.PROT_READ)
		positions = append(positions, [2]*atomic.Uint64{consumer, producer})
		Must(b, errors.Join(loaded.Maps["rings"].Put(worker, ring), ring.Close()))
	}
	return candidate{loaded.Programs[InboundName], func() (dropped uint64) {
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
	for _, pattern := range []struct {
		name    string
		workers int
		frame   []byte
	}{
		{"IPv4", 1, minimal}, {"IPv4", 4, minimal}, {"IPv6", 4, Ether(pair(1).Layer, UDP(1, 9))},
		{"labels", 4, Ether(MPLS(1, 2), inner)}, {"ERSPAN", 4, Ether(wrappings["ERSPAN"], inner)},
	} {
		b.Run(fmt.Sprint(pattern.name, "/workers=", pattern.workers), func(b *testing.B) {
			cfg := config(b, pattern.workers, benchRingSize)
			candidates := map[string]candidate{
				"drop-only":   dropOnly(b),
				"released":    released(b, cfg),
				"capture":     current(b, *cfg, false),
				"exact-times": current(b, *cfg, true),
			}
			times := map[string][]float64{}
			for range coldLaps + laps {
				for name, r := range candidates {
					each, err := run(r.program, pattern.frame, framesPerLap)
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
