package main

// This file has `bench files`, which compares the probe with its peers on capture files.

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

// racer is a program that meters capture files.
type racer struct {
	name string
	// run meters capture, which holds w, into the empty directory out. It also returns the packets that the program
	// has accounted for.
	run func(s *settings, w workload, capture, out string) (sample, int64, error)
}

// racers are the probe, which must come first, and its peers.
var racers = []racer{{"probe", runProbe}, {"nfpcapd", runNfpcapd}, {"softflowd", runSoftflowd}}

func runProbe(s *settings, _ workload, capture, out string) (sample, int64, error) {
	return s.meter(out, "run", "-r", capture, "-w", filepath.Join(out, "flows.ipfix"))
}

func runProbeIntoDirectory(s *settings, _ workload, capture, out string) (sample, int64, error) {
	return s.meter(out, "run", "-r", capture, "--out-dir", out)
}

// meter runs the probe with args, which make it write to the directory out. It also returns the packets stored there.
func (s *settings) meter(out string, args ...string) (sample, int64, error) {
	result, err := execute(s.probe, append(args, s.probeFlags()...)...)
	if err != nil {
		return result, 0, err
	}
	packets, err := s.signedPackets(out)
	return result, packets, err
}

// signedPackets verifies the files in a directory and adds up their packets.
func (s *settings) signedPackets(dir string) (int64, error) {
	if _, err := execute(s.probe, "verify", "--ca", s.path("cert"), dir); err != nil {
		return 0, err
	}
	return packetsIn(dir)
}

// packetsIn adds up the packets of all records in a directory.
func packetsIn(dir string) (packets int64, err error) {
	err = eachRecord(dir, func(r *ipfix.Record) { packets += packetsOf(r) })
	return packets, err
}

// packetsOf returns a record's packets, in both directions.
func packetsOf(r *ipfix.Record) int64 {
	forward := ipfix.Unsigned(r.Value(ipfix.PacketDeltaCount))
	reverse := ipfix.Unsigned(r.Value(ipfix.PacketDeltaCount.Reverse()))
	return int64(forward + reverse)
}

// eachRecord calls visit for each record of each file in a directory. Damage is an error.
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

// peerCacheSize returns a number of flows at which a peer's cache never has to export early.
func (w workload) peerCacheSize() string { return strconv.Itoa(max(w.flows+w.flows/10, 1<<16)) }

func runNfpcapd(_ *settings, w workload, capture, out string) (sample, int64, error) {
	result, err := execute("nfpcapd", "-r", capture, "-w", out, "-B", w.peerCacheSize())
	if err != nil {
		return result, 0, err
	}
	packets, err := nfdumpPackets(out)
	return result, packets, err
}

// nfdumpPackets adds up the packets in a directory of nfdump's files.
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

// softflowdFlags keeps softflowd in the foreground, has it export IPFIX to collector, and puts its files in out.
func softflowdFlags(w workload, collector, out string) []string {
	return []string{
		"-d", "-v", "10", "-n", collector, "-m", w.peerCacheSize(),
		"-c", filepath.Join(out, "control"), "-p", filepath.Join(out, "pid"),
	}
}

// race writes w to a capture file, and returns each racer's runs on it. The racers take turns, so that noise on the
// machine hits them alike. A run that does not account for every packet is an error.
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
				return nil, fmt.Errorf("%s counted %d of the %d packets of %s\n%s",
					r.name, packets, w.packets, w.name, result.output)
			}
			samples[i] = append(samples[i], result)
		}
	}
	return samples, nil
}

// benchFiles races the probe and its peers on the main workloads, and draws the chart if -chart asks for it.
func benchFiles(s *settings) error {
	heading("Workload", "Program", "Wall s: median (range)", "Mpps", "CPU s", "Peak MB", "Against the faster peer")
	var groups []barGroup
	for _, w := range s.choose(workloads) {
		samples, err := s.race(w, racers)
		if err != nil {
			return err
		}
		best := math.Inf(1)
		for _, peer := range samples[1:] {
			best = min(best, spreadOf(peer, wall).median)
		}
		group := barGroup{workload: w.name}
		for i, r := range racers {
			seconds := spreadOf(samples[i], wall)
			rate := spreadOf(samples[i], w.mpps)
			group.rates = append(group.rates, rate)
			fmt.Printf("| %s | %s | %v | %.2f | %.2f | %.0f | %.1f× |\n", w.name, r.name, seconds, rate.median,
				spreadOf(samples[i], cpu).median, spreadOf(samples[i], peak).median, best/seconds.median)
		}
		groups = append(groups, group)
	}
	if s.chart == "" {
		return nil
	}
	return drawChart(s.chart, groups)
}
