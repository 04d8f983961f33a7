package main

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"path/filepath"
	"strconv"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
)

// racer meters a capture into the folder out, and returns how many packets its
// records hold.
type racer struct {
	name string
	run  func(s *settings, w workload, capture, out string) (sample, int64, error)
}

// The probe comes first.
var racers = []racer{{"probe", runProbe}, {"nfpcapd", runNfpcapd}, {"softflowd", runSoftflowd}}

func runProbe(s *settings, _ workload, capture, out string) (sample, int64, error) {
	return s.meter(out, "run", "-r", capture, "-w", filepath.Join(out, "flows.ipfix"))
}

func runProbeIntoFolder(s *settings, _ workload, capture, out string) (sample, int64, error) {
	return s.meter(out, "run", "-r", capture, "--out-dir", out)
}

func (s *settings) meter(out string, args ...string) (sample, int64, error) {
	result, err := execute(s.probe, append(args, s.probeFlags()...)...)
	if err != nil {
		return result, 0, err
	}
	packets, err := s.signedPackets(out)
	return result, packets, err
}

// signedPackets verifies the files in a folder and adds up their packets.
func (s *settings) signedPackets(dir string) (int64, error) {
	if _, err := execute(s.probe, "verify", "--ca", s.path("cert"), dir); err != nil {
		return 0, err
	}
	return packetsIn(dir)
}

func packetsIn(dir string) (packets int64, err error) {
	err = eachRecord(dir, func(r *ipfix.Record) { packets += packetsOf(r) })
	return packets, err
}

// packetsOf returns a record's packets, in both directions.
func packetsOf(r *ipfix.Record) int64 {
	return int64(ipfix.Unsigned(r.Value(ipfix.PacketDeltaCount)) + ipfix.Unsigned(r.Value(ipfix.PacketDeltaCount.Reverse())))
}

// eachRecord reads all files in a directory. Damage is an error.
func eachRecord(dir string, visit func(*ipfix.Record)) error {
	listing, err := filereader.List([]string{dir})
	if err != nil {
		return err
	}
	for _, path := range listing.Files {
		var damage error
		reader := filereader.Reader{OnRecord: visit, OnDamage: func(d *filereader.Damage) { damage = d }}
		failure := reader.ReadFile(osfile.System{}, path)
		err = cmp.Or(err, failure, damage)
	}
	return err
}

// room is a cache size at which a peer never has to export early.
func (w workload) room() string { return strconv.Itoa(max(w.flows+w.flows/10, 1<<16)) }

func runNfpcapd(_ *settings, w workload, capture, out string) (sample, int64, error) {
	result, err := execute("nfpcapd", "-r", capture, "-w", out, "-B", w.room())
	if err != nil {
		return result, 0, err
	}
	packets, err := nfdumpPackets(out)
	return result, packets, err
}

func nfdumpPackets(dir string) (int64, error) {
	totals, err := execute("nfdump", "-R", dir, "-I")
	return figure(totals.output, "Packets:"), err
}

func runSoftflowd(_ *settings, w workload, capture, out string) (sample, int64, error) {
	// softflowd cannot write files. It sends to a socket that nobody reads,
	// which is the cheapest output that it can have.
	sink, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return sample{}, 0, err
	}
	defer func() { _ = sink.Close() }()
	result, err := execute("softflowd", append(softflowdFlags(w, sink.LocalAddr().String(), out), "-r", capture)...)
	return result, figure(result.output, "Packets processed:"), err
}

func softflowdFlags(w workload, collector, out string) []string {
	return []string{"-d", "-v", "10", "-n", collector, "-m", w.room(), "-c", filepath.Join(out, "control"), "-p", filepath.Join(out, "pid")}
}

// race runs the racers in turn, so that a noisy moment hits them alike.
func (s *settings) race(w workload, racers []racer) ([][]sample, error) {
	capture := s.path("capture.pcap")
	if err := w.write(capture); err != nil {
		return nil, err
	}
	samples := make([][]sample, len(racers))
	for range s.runs {
		for i, r := range racers {
			out, err := s.freshOutput()
			if err != nil {
				return nil, err
			}
			result, packets, err := r.run(s, w, capture, out)
			if err != nil {
				return nil, err
			}
			if packets != int64(w.packets) {
				return nil, fmt.Errorf("%s counted %d of the %d packets of %s\n%s", r.name, packets, w.packets, w.name, result.output)
			}
			samples[i] = append(samples[i], result)
		}
	}
	return samples, nil
}

func raceFiles(s *settings) error {
	heading("Workload", "Program", "Wall s: median (range)", "Mpps", "CPU s", "Peak MB", "Against the faster peer")
	var lanes []lane
	for _, w := range s.choose(workloads) {
		samples, err := s.race(w, racers)
		if err != nil {
			return err
		}
		best := math.Inf(1)
		for _, peer := range samples[1:] {
			best = min(best, spreadOf(peer, wall).median)
		}
		l := lane{workload: w.name}
		for i, r := range racers {
			seconds := spreadOf(samples[i], wall)
			l.rates = append(l.rates, spreadOf(samples[i], func(s sample) float64 { return float64(w.packets) / s.wall / 1e6 }))
			fmt.Printf("| %s | %s | %v | %.2f | %.2f | %.0f | %.1f× |\n", w.name, r.name, seconds, l.rates[i].median,
				spreadOf(samples[i], cpu).median, spreadOf(samples[i], peak).median, best/seconds.median)
		}
		lanes = append(lanes, l)
	}
	if s.chart == "" {
		return nil
	}
	return drawChart(s.chart, lanes)
}
