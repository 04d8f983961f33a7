package main

// This file has `bench live`, which compares the probe with its peers on a link, and the parts of it that other live
// benchmarks share.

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

// link is a sending interface that is cabled to the interface on which programs capture.
type link struct {
	wire *netlab.Wire
	name string                   // of the receiving interface
	do   func(func() error) error // runs a function in that interface's network namespace
}

// openLink returns the link that -send and -receive name, or else a veth pair in private namespaces, which go away
// with the process.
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

// offer sends a workload as fast as one core can, and returns the rate that it reached, in packets a second.
func (l *link) offer(w workload) (float64, error) {
	next := w.generator()
	burst := make([][]byte, 256)
	began := time.Now()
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

// xdpProgram returns the program on the receiving interface's XDP hook, which the caller closes, and the interface's
// index. Without a program, it returns nil.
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

// xdpSeconds returns how long the link's XDP program has run while the kernel kept statistics, or 0 without a program.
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

// liveSample is one run of a capturer.
type liveSample struct {
	sample
	offered float64 // packets a second
	lost    float64 // packets that were sent and are in no record
	program float64 // seconds spent in the XDP program, which are not part of the process's CPU time
}

func (r liveSample) offeredMpps() float64 { return r.offered / 1e6 }
func (r liveSample) lostPackets() float64 { return r.lost }

// capturer is a program that captures until it is stopped.
type capturer struct {
	name string
	// command returns the command line. The program writes to the directory out, or exports to the UDP collector.
	command func(iface, collector, out string) []string
	// packets returns the number of packets that the program accounted for, once it has ended.
	packets func(out string, result sample) (int64, error)
	// stop replaces SIGTERM for a program that the signal would make lose its flows. It may be nil.
	stop func(out string, process *running)
}

// probeCapturer returns the probe with a capture method and further flags.
func (s *settings) probeCapturer(method string, flags ...string) capturer {
	return capturer{
		name: "probe, " + method,
		command: func(iface, _, out string) []string {
			run := []string{s.probe, "run", "-i", iface, "--capture", method, "-w", filepath.Join(out, "flows.ipfix")}
			return slices.Concat(run, s.probeFlags(), flags)
		},
		packets: func(out string, _ sample) (int64, error) { return s.signedPackets(out) },
	}
}

// capturers returns the probe with each capture method, and its peers with room for w and a buffer of 32 MB.
func (s *settings) capturers(w workload) []capturer {
	nfpcapd := capturer{
		name: "nfpcapd",
		command: func(iface, _, out string) []string {
			return []string{"nfpcapd", "-i", iface, "-w", out, "-B", w.peerCacheSize(), "-b", "32"}
		},
		packets: func(out string, _ sample) (int64, error) { return nfdumpPackets(out) },
	}
	softflowd := capturer{
		name: "softflowd",
		command: func(iface, collector, out string) []string {
			return append([]string{"softflowd", "-i", iface, "-B", "33554432"}, softflowdFlags(w, collector, out)...)
		},
		packets: func(_ string, result sample) (int64, error) {
			return figure(result.output, "Packets processed:"), nil
		},
		stop: stopSoftflowd,
	}
	return []capturer{s.probeCapturer("afpacket"), s.probeCapturer("ebpf"), nfpcapd, softflowd}
}

// stopSoftflowd fetches softflowd's statistics through its control socket, and then shuts it down the same way.
func stopSoftflowd(out string, process *running) {
	ask := func(command string) []byte {
		control := exec.Command("softflowctl", "-c", filepath.Join(out, "control"), command)
		answer, _ := control.Output() // no answer gives no count
		return answer
	}
	process.extraOutput = string(ask("statistics"))
	process.acceptedStatus = 1
	ask("shutdown")
}

// runLive starts a capturer, sends it w over the link, stops it, and counts the packets that it missed.
func (s *settings) runLive(l *link, w workload, who capturer, collector string) (result liveSample, err error) {
	out, err := s.freshOutput()
	if err != nil {
		return result, err
	}
	args := who.command(l.name, collector, out)
	debug.FreeOSMemory() // so that our own heap does not count towards the child's peak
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
	if err := cmp.Or(exitErr, err, statsErr); err != nil {
		return result, err
	}
	packets, err := who.packets(out, result.sample)
	result.lost = float64(int64(w.packets) - packets)
	return result, err
}

// benchLive sends the same million flows to each capturer in turn, and compares their CPU time and losses.
func benchLive(s *settings) error {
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
	var sink net.PacketConn // softflowd exports to it, and nobody reads it
	err = l.do(func() (err error) {
		sink, err = net.ListenPacket("udp", "127.0.0.1:0")
		return err
	})
	if err != nil {
		return err
	}
	defer func() { _ = sink.Close() }()

	// Each flow comes once in every million packets.
	w := workload{"live", int(3e6 * s.scale), 1e6, func(*rand.Rand) generator {
		return shortestFrames(func(i int) uint32 { return uint32(i % 1e6) })
	}}
	isUnwanted := func(c capturer) bool { return !s.wants(strings.TrimPrefix(c.name, "probe, ")) }
	capturers := slices.DeleteFunc(s.capturers(w), isUnwanted)
	samples := make([][]liveSample, len(capturers))
	for range s.runs {
		for i, who := range capturers {
			result, err := s.runLive(l, w, who, sink.LocalAddr().String())
			if err != nil {
				return err
			}
			samples[i] = append(samples[i], result)
		}
	}
	heading("Program", "Offered Mpps", "Lost packets: median (worst)", "CPU µs a metered packet: median (range)",
		"Of which in the eBPF program", "Peak MB")
	for i, who := range capturers {
		of := func(value func(liveSample) float64) spread { return spreadOf(samples[i], value) }
		lost := of(liveSample.lostPackets)
		total := of(func(r liveSample) float64 { return (r.cpu + r.program) * 1e6 / (float64(w.packets) - r.lost) })
		inProgram := of(func(r liveSample) float64 { return r.program * 1e6 / float64(w.packets) })
		memory := of(func(r liveSample) float64 { return r.peak })
		fmt.Printf("| %s | %.2f | %.0f (%.0f) | %v | %.2f | %.0f |\n", who.name,
			of(liveSample.offeredMpps).median, lost.median, lost.high, total, inProgram.median, memory.median)
	}
	return nil
}
