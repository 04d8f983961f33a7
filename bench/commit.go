package main

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"

	"flowprobe/internal/lab/netlab"
	"flowprobe/internal/lab/traffic"
)

// stamped generates frames of so many flows. Each differs in 24 bits at these
// offsets, which are in its source address and whatever else is its own.
func stamped(flows uint32, frame []byte, ipv4 int, offsets ...int) func(*rand.Rand) generator {
	return func(r *rand.Rand) generator {
		frame := slices.Clone(frame)
		return func(i int) ([]byte, int, int64) {
			n := r.Uint32N(flows) << 4
			for _, at := range offsets {
				binary.BigEndian.PutUint16(frame[at:], uint16(n>>8))
				frame[at+2] = frame[at+2]&0xf | byte(n)
			}
			if ipv4 > 0 {
				setChecksum(frame[ipv4:][:20])
			}
			return frame, len(frame), int64(i) * 672 / 10
		}
	}
}

// conversations generates both directions of TCP connections. Each packet has
// its own identification.
func conversations(flows uint32) func(*rand.Rand) generator {
	return func(r *rand.Rand) generator {
		frames := [2][]byte{traffic.Ether(traffic.IP("10.0.0.0", netlab.Target4), traffic.TCP(1, 443, 0x10, 0)), traffic.Ether(traffic.IP(netlab.Target4, "10.0.0.0"), traffic.TCP(443, 1, 0x10, 0))}
		return func(i int) ([]byte, int, int64) {
			n := r.Uint32N(flows)
			frame := frames[n%2]
			binary.BigEndian.PutUint32(frame[26+n%2*4:], 10<<24|n/2)
			binary.BigEndian.PutUint16(frame[18:], uint16(i))
			setChecksum(frame[14:34])
			return frame, len(frame), int64(i) * 672 / 10
		}
	}
}

var (
	udp4   = traffic.Stack(traffic.IP("10.0.0.0", netlab.Target4), traffic.UDP(1, 9), traffic.Payload(18))
	tunnel = traffic.IP("10.9.0.1", netlab.Target4)

	headers = []workload{
		{"ipv6", 10e6, 60_000, stamped(60_000, traffic.Ether(traffic.IP("2001:db8::", netlab.Target6), traffic.UDP(1, 9)), 0, 35)},
		{"labels", 10e6, 60_000, stamped(60_000, traffic.Ether(traffic.MPLS(100, 200), udp4), 22, 35)},
		{"erspan", 10e6, 60_000, stamped(60_000, traffic.Ether(tunnel, traffic.ERSPAN(7), traffic.MACs(3, 4), udp4), 64, 77)},
		{"own-label", 10e6, 1e6, stamped(1e6, traffic.Ether(traffic.MPLS(100, 200), udp4), 22, 18, 35)},
		{"own-teid", 10e6, 1e6, stamped(1e6, traffic.Ether(tunnel, traffic.GTP(0, 0), udp4), 50, 47, 63)},
	}
	// options are flags that are tried on the same traffic.
	options = map[string]string{"tcp": "", "filter": "--filter=not port 53 and net 10.0.0.0/8", "dedup": "--dedup=1ms", "biflow": "--biflow"}
)

func allAgainstCommit() []workload {
	all := slices.Concat(workloads, headers)
	for _, name := range slices.Sorted(maps.Keys(options)) {
		all = append(all, workload{name, 10e6, 100_000, conversations(100_000)})
	}
	return all
}

// on runs a probe on these processors.
func on(cpus, probe, flag string) racer {
	return racer{probe + " on " + cpus, func(s *settings, _ workload, capture, out string) (sample, int64, error) {
		args := slices.Concat([]string{"-c", cpus, probe, "run", "-r", capture, "-w", filepath.Join(out, "flows.ipfix")}, s.probeFlags())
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

// raceCommit races this build, on one core and on two, against another commit's on one.
func raceCommit(s *settings) error {
	rival, err := s.buildRival()
	if err != nil {
		return err
	}
	heading("Workload", s.against+", Mpps", "One core", "Against that", "Two cores", "Against one", "Peak MB: "+s.against+", one core, two")
	for _, w := range s.choose(allAgainstCommit()) {
		flag := options[w.name]
		samples, err := s.race(w, []racer{on("0", rival, flag), on("0", s.probe, flag), on("0,1", s.probe, flag)})
		if err != nil {
			return err
		}
		var rates []spread
		var peaks []string
		for _, runs := range samples {
			rates = append(rates, spreadOf(runs, func(s sample) float64 { return float64(w.packets) / s.wall / 1e6 }))
			peaks = append(peaks, fmt.Sprintf("%.0f", spreadOf(runs, peak).median))
		}
		fmt.Printf("| %s | %s | %s | %.2f× | %s | %.2f× | %s |\n", w.name, rates[0].short(), rates[1].short(), rates[1].median/rates[0].median,
			rates[2].short(), rates[2].median/rates[1].median, strings.Join(peaks, ", "))
	}
	return nil
}
