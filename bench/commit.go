package main

// This file has `bench commit`, which compares this build with another commit's on capture files.

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"

	"flowprobe/internal/flow"
	"flowprobe/internal/lab/netlab"
	"flowprobe/internal/lab/traffic"
)

// numbered generates copies of frame that belong to the given number of flows, chosen at random. It writes the flow's
// number into the first 20 bits at each offset: into the source address, and into any label or tunnel id that each
// flow is to have for itself. If checksumAt is not 0, it renews the checksum of the IPv4 header there.
func numbered(flows uint32, frame []byte, checksumAt int, offsets ...int) func(*rand.Rand) generator {
	return func(r *rand.Rand) generator {
		frame := slices.Clone(frame)
		return func(i int) ([]byte, int, int64) {
			n := r.Uint32N(flows) << 4
			for _, at := range offsets {
				binary.BigEndian.PutUint16(frame[at:], uint16(n>>8))
				frame[at+2] = frame[at+2]&0xf | byte(n)
			}
			if checksumAt > 0 {
				setChecksum(frame[checksumAt:][:20])
			}
			return frame, len(frame), atLineRate(i)
		}
	}
}

// conversations generates both directions of TCP connections; flows counts each direction. Consecutive packets differ
// in their IP identification, so that --dedup keeps them.
func conversations(flows uint32) func(*rand.Rand) generator {
	return func(r *rand.Rand) generator {
		frames := [2][]byte{
			traffic.Ether(traffic.IP("10.0.0.0", netlab.Target4), traffic.TCP(1, 443, flow.ACK, 0)),
			traffic.Ether(traffic.IP(netlab.Target4, "10.0.0.0"), traffic.TCP(443, 1, flow.ACK, 0)),
		}
		clientAt := [2]int{sourceAt, destinationAt}
		return func(i int) ([]byte, int, int64) {
			n := r.Uint32N(flows)
			client, direction := n/2, n%2
			frame := frames[direction]
			binary.BigEndian.PutUint32(frame[clientAt[direction]:], clientNetwork|client)
			binary.BigEndian.PutUint16(frame[ipAt+4:], uint16(i))
			setChecksum(frame[ipAt:portsAt])
			return frame, len(frame), atLineRate(i)
		}
	}
}

var (
	udp4     = traffic.Stack(traffic.IP("10.0.0.0", netlab.Target4), traffic.UDP(1, 9), traffic.Payload(18))
	tunnelIP = traffic.IP("10.9.0.1", netlab.Target4)

	ipv6Frame   = traffic.Ether(traffic.IP("2001:db8::", netlab.Target6), traffic.UDP(1, 9))
	mplsFrame   = traffic.Ether(traffic.MPLS(100, 200), udp4)
	erspanFrame = traffic.Ether(tunnelIP, traffic.ERSPAN(7), traffic.MACs(3, 4), udp4)
	gtpFrame    = traffic.Ether(tunnelIP, traffic.GTP(0, 0), udp4)

	// headerWorkloads have other headers than bare IPv4. In the last two, each flow has an encapsulation of its own.
	headerWorkloads = []workload{
		{"ipv6", 10e6, 60_000, numbered(60_000, ipv6Frame, 0, 35)},
		{"labels", 10e6, 60_000, numbered(60_000, mplsFrame, 22, 35)},
		{"erspan", 10e6, 60_000, numbered(60_000, erspanFrame, 64, 77)},
		{"own-label", 10e6, 1e6, numbered(1e6, mplsFrame, 22, 18, 35)},
		{"own-teid", 10e6, 1e6, numbered(1e6, gtpFrame, 50, 47, 63)},
	}
	// optionFlags names the workloads that run the same TCP traffic, and gives each its flag for the probe.
	optionFlags = map[string]string{
		"tcp":    "",
		"filter": "--filter=not port 53 and net 10.0.0.0/8",
		"dedup":  "--dedup=1ms",
		"biflow": "--biflow",
	}
)

// commitWorkloads returns the workloads of `bench commit`.
func commitWorkloads() []workload {
	all := slices.Concat(workloads, headerWorkloads)
	for _, name := range slices.Sorted(maps.Keys(optionFlags)) {
		all = append(all, workload{name, 10e6, 100_000, conversations(100_000)})
	}
	return all
}

// pinned returns a racer that runs the binary probe on a list of CPUs, with one more flag unless that is empty.
func pinned(cpus, probe, flag string) racer {
	return racer{probe + " on " + cpus, func(s *settings, _ workload, capture, out string) (sample, int64, error) {
		args := []string{"-c", cpus, probe, "run", "-r", capture, "-w", filepath.Join(out, "flows.ipfix")}
		args = append(args, s.probeFlags()...)
		if flag != "" {
			args = append(args, flag)
		}
		result, err := execute("taskset", args...)
		if err != nil {
			return result, 0, err
		}
		packets, err := s.signedPackets(out)
		return result, packets, err
	}}
}

// benchCommit compares this build, on one core and on two, with another commit's on one.
func benchCommit(s *settings) error {
	baseline, err := s.buildBaseline()
	if err != nil {
		return err
	}
	heading("Workload", s.against+", Mpps", "One core", "Against that", "Two cores", "Against one",
		"Peak MB: "+s.against+", one core, two")
	for _, w := range s.choose(commitWorkloads()) {
		flag := optionFlags[w.name]
		builds := []racer{pinned("0", baseline, flag), pinned("0", s.probe, flag), pinned("0,1", s.probe, flag)}
		samples, err := s.race(w, builds)
		if err != nil {
			return err
		}
		var rates []spread
		var peaks []string
		for _, runs := range samples {
			rates = append(rates, spreadOf(runs, w.mpps))
			peaks = append(peaks, fmt.Sprintf("%.0f", spreadOf(runs, peak).median))
		}
		theirs := rates[0]
		oneCore, twoCores := rates[1], rates[2]
		fmt.Printf("| %s | %s | %s | %.2f× | %s | %.2f× | %s |\n", w.name, theirs.short(),
			oneCore.short(), oneCore.median/theirs.median,
			twoCores.short(), twoCores.median/oneCore.median, strings.Join(peaks, ", "))
	}
	return nil
}
