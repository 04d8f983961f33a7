package main

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/internal/lab/netlab"
)

// link is what the live benchmark sends over.
type link struct {
	wire *netlab.Wire
	name string                   // of the receiving interface
	do   func(func() error) error // runs a function where that interface is
}

// openLink returns the user's link, or else a veth pair in private namespaces,
// which go away with the process.
func (s *settings) openLink() (*link, error) {
	if s.send != "" || s.receive != "" {
		wire, err := netlab.OpenWire(s.send)
		return &link{wire, s.receive, func(f func() error) error { return f() }}, err
	}
	host, err := netlab.NewHost()
	if err != nil {
		return nil, err
	}
	sender, err := netlab.NewHost()
	if err != nil {
		return nil, err
	}
	wire, err := host.Mirror(sender, "mirror0")
	return &link{wire, "mirror0", host.Do}, err
}

// offer sends a workload as fast as one core can, and returns packets a second.
func (l *link) offer(w workload) (float64, error) {
	next, burst, began := w.generator(), make([][]byte, 256), time.Now()
	for sent := 0; sent < w.packets; {
		n := min(len(burst), w.packets-sent)
		for i := range n {
			frame, _, _ := next(sent + i)
			burst[i] = append(burst[i][:0], frame...)
		}
		if err := l.wire.Send(burst[:n]...); err != nil {
			return 0, err
		}
		sent += n
	}
	return float64(w.packets) / time.Since(began).Seconds(), nil
}

// xdpProgram returns the program on the link's XDP hook, or nil, and the link's index.
func (l *link) xdpProgram() (program *ebpf.Program, ifindex int, err error) {
	err = l.do(func() error {
		device, err := netlink.LinkByName(l.name)
		if err != nil || device.Attrs().Xdp == nil || !device.Attrs().Xdp.Attached {
			return err
		}
		ifindex = device.Attrs().Index
		program, err = ebpf.NewProgramFromID(ebpf.ProgramID(device.Attrs().Xdp.ProgId))
		return err
	})
	return program, ifindex, err
}

// xdpSeconds returns how long the link's XDP program has run, or 0.
func (l *link) xdpSeconds() (seconds float64, err error) {
	program, _, err := l.xdpProgram()
	if program == nil {
		return 0, err
	}
	stats, err := program.Stats()
	if err == nil {
		seconds = stats.Runtime.Seconds()
	}
	return seconds, errors.Join(err, program.Close())
}

type liveSample struct {
	sample
	offered, lost, program float64
}

// listener is a program that captures until it is stopped.
type listener struct {
	name    string
	command func(iface, collector, out string) []string
	packets func(out string, result sample) (int64, error)
	stop    func(out string, process *running) // if SIGTERM would make it lose its flows
}

func (s *settings) listeners(w workload) []listener {
	probe := func(method string) listener {
		return listener{"probe, " + method, func(iface, _, out string) []string {
			return append([]string{s.probe, "run", "-i", iface, "--capture", method, "-w", filepath.Join(out, "flows.ipfix")}, s.probeFlags()...)
		}, func(out string, _ sample) (int64, error) { return s.signedPackets(out) }, nil}
	}
	return []listener{
		probe("afpacket"), probe("ebpf"),
		{"nfpcapd", func(iface, _, out string) []string {
			return []string{"nfpcapd", "-i", iface, "-w", out, "-B", w.room(), "-b", "32"}
		}, func(out string, _ sample) (int64, error) { return nfdumpPackets(out) }, nil},
		{"softflowd", func(iface, collector, out string) []string {
			return append([]string{"softflowd", "-i", iface, "-B", "33554432"}, softflowdFlags(w, collector, out)...)
		}, func(_ string, result sample) (int64, error) { return figure(result.output, "Packets processed:"), nil }, func(out string, process *running) {
			ask := func(command string) []byte {
				answer, _ := exec.Command("softflowctl", "-c", filepath.Join(out, "control"), command).Output() // no answer gives no count
				return answer
			}
			process.report, process.alsoFine = string(ask("statistics")), 1
			ask("shutdown")
		}},
	}
}

func (s *settings) listen(l *link, w workload, who listener, collector string) (result liveSample, err error) {
	out, err := s.freshOutput()
	if err != nil {
		return result, err
	}
	args := who.command(l.name, collector, out)
	debug.FreeOSMemory()
	process := prepare(args[0], args[1:]...)
	if err := l.do(process.start); err != nil {
		return result, err
	}
	const pause = 2 * time.Second // to start up, and to catch up
	time.Sleep(pause)
	result.offered, err = l.offer(w)
	time.Sleep(pause)
	var statsErr, exitErr error
	result.program, statsErr = l.xdpSeconds()
	if who.stop != nil {
		who.stop(out, process)
	} else {
		_ = process.Process.Signal(syscall.SIGTERM) // if it is dead, finish says why
	}
	result.sample, exitErr = process.finish()
	if cmp.Or(exitErr, err, statsErr) != nil {
		return result, cmp.Or(exitErr, err, statsErr)
	}
	packets, err := who.packets(out, result.sample)
	result.lost = float64(int64(w.packets) - packets)
	return result, err
}

func raceLive(s *settings) error {
	if os.Geteuid() != 0 {
		return errors.New("the live benchmark needs root")
	}
	l, err := s.openLink()
	if err != nil {
		return err
	}
	timing, err := ebpf.EnableStats(unix.BPF_STATS_RUN_TIME)
	if err != nil {
		return err
	}
	defer func() { _ = timing.Close() }()
	var sink net.PacketConn
	if err := l.do(func() (err error) { sink, err = net.ListenPacket("udp", "127.0.0.1:0"); return err }); err != nil {
		return err
	}
	defer func() { _ = sink.Close() }()

	// Each flow comes once in every million packets.
	w := workload{"live", int(3e6 * s.scale), 1e6, func(*rand.Rand) generator { return minimal(func(i int) uint32 { return uint32(i % 1e6) }) }}
	listeners := slices.DeleteFunc(s.listeners(w), func(l listener) bool { return !s.wants(strings.TrimPrefix(l.name, "probe, ")) })
	samples := make([][]liveSample, len(listeners))
	for range s.runs {
		for i, who := range listeners {
			result, err := s.listen(l, w, who, sink.LocalAddr().String())
			if err != nil {
				return err
			}
			samples[i] = append(samples[i], result)
		}
	}
	heading("Program", "Offered Mpps", "Lost packets: median (worst)", "CPU µs a metered packet: median (range)", "Of which in the eBPF program", "Peak MB")
	for i, who := range listeners {
		of := func(value func(liveSample) float64) spread { return spreadOf(samples[i], value) }
		lost := of(func(r liveSample) float64 { return r.lost })
		fmt.Printf("| %s | %.2f | %.0f (%.0f) | %v | %.2f | %.0f |\n", who.name,
			of(func(r liveSample) float64 { return r.offered / 1e6 }).median, lost.median, lost.high,
			of(func(r liveSample) float64 { return (r.cpu + r.program) * 1e6 / (float64(w.packets) - r.lost) }),
			of(func(r liveSample) float64 { return r.program * 1e6 / float64(w.packets) }).median,
			of(func(r liveSample) float64 { return r.peak }).median)
	}
	return nil
}
