package main

// This file has the workloads and the report of `bench line`. linerun.go makes one run.

import (
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"

	"flowprobe/internal/lab/lineload"
	"flowprobe/internal/lab/netlab"
	"flowprobe/internal/lab/traffic"
)

const (
	// lineRate is the frames a second of 10 Gbit/s Ethernet at its shortest frames.
	lineRate = 14.88e6
	// bystanders is how many other flows begin during a flood.
	bystanders = 1000
)

// lineWorkload is traffic for a live probe, and the flags that the probe gets for it.
type lineWorkload struct {
	name string
	lineload.Traffic
	flags string
}

func lineWorkloads() []lineWorkload {
	const ethernet, million = 14, 1_000_000
	plain4 := traffic.Ether(udp4)
	plain6 := traffic.Ether(traffic.IP("2001:db8::", netlab.Target6), traffic.UDP(1, 9))
	tcp := traffic.Ether(traffic.IP("10.0.0.0", netlab.Target4), traffic.TCP(1, 443, 0x10, 0))
	syn := traffic.Ether(traffic.IP("10.0.0.0", netlab.Target4), traffic.TCP(1, 443, 0x02, 0))
	labelled := traffic.Ether(traffic.MPLS(100, 200), udp4)
	mirrored := traffic.Ether(tunnel, traffic.ERSPAN(7), traffic.MACs(3, 4), udp4)
	flows := func(n int, frame []byte, ipAt int) lineload.Traffic {
		return lineload.Traffic{Frame: frame, IPAt: ipAt, Flows: n, SourceBits: 24}
	}
	spoofed := func(frame []byte, destinationBits, bystanders int) lineload.Traffic {
		return lineload.Traffic{Frame: frame, IPAt: ethernet, SourceBits: 32, DestinationBits: destinationBits, Bystanders: bystanders}
	}
	imix, conversations := flows(million, plain4, ethernet), flows(million/2, tcp, ethernet)
	imix.IMIX, conversations.Replies = true, true
	return []lineWorkload{
		{"1k", flows(1000, plain4, ethernet), ""},
		{"1m", flows(million, plain4, ethernet), ""},
		{"10m", flows(10*million, plain4, ethernet), "--max-flows=11000000"},
		{"ipv6", flows(million, plain6, ethernet), ""},
		{"labels", flows(million, labelled, ethernet+8), ""},
		{"erspan", flows(million, mirrored, 64), ""},
		{"imix", imix, ""},
		{"apps", flows(million, plain4, ethernet), "--apps=all"},
		{"biflow", conversations, "--biflow"},
		{"flood", spoofed(plain4, 0, bystanders), ""},
		{"flood-syn-apps", spoofed(syn, 0, bystanders), "--apps=all --biflow"},
		{"flood-ipv6", spoofed(plain6, 0, bystanders), ""},
		{"flood-random", spoofed(plain4, 32, 0), ""},
		{"flood-drop", spoofed(plain4, 0, bystanders), "--overload=drop"},
	}
}

// contender is a build of the probe.
type contender struct {
	name, binary string
	// knowsOverload is false for a release from before --overload, which always drops.
	knowsOverload bool
}

func (s *settings) lineContenders() ([]contender, error) {
	contenders := []contender{{name: "this build", binary: s.probe}}
	if s.against != "" {
		rival, err := s.buildRival()
		if err != nil {
			return nil, err
		}
		contenders = append(contenders, contender{name: s.against, binary: rival})
	}
	for i := range contenders {
		help, err := execute(contenders[i].binary, "run", "--help")
		if err != nil {
			return nil, err
		}
		contenders[i].knowsOverload = strings.Contains(help.output, "--overload")
	}
	return contenders, nil
}

// raceLine offers this build and its rival frames at line rate, in turns.
func raceLine(s *settings) error {
	if os.Geteuid() != 0 {
		return errors.New("the line-rate benchmark needs root")
	}
	contenders, err := s.lineContenders()
	if err != nil {
		return err
	}
	l, err := s.openLink()
	if err != nil {
		return err
	}
	heading("Workload", "Probe", "Mpps offered", "Runs without loss", "Frames lost, %", "Packets aggregated, %", "Mpps metered",
		"Worker's ns a frame", "Process's ns a frame", "Peak MB", "Exact bystanders, at worst", "Highest Mpps without loss")
	for _, w := range lineWorkloads() {
		if !s.wants(w.name) {
			continue
		}
		samples := make([][]lineSample, len(contenders))
		for range s.runs {
			for i, who := range contenders {
				result, err := s.runLine(l, w, who, s.rate*1e6)
				if err != nil {
					return fmt.Errorf("%s, %s: %w", w.name, who.name, err)
				}
				log.Printf("%s, %s: %v", w.name, who.name, result)
				samples[i] = append(samples[i], result)
			}
		}
		for i, who := range contenders {
			highest, err := s.highestRate(l, w, who, samples[i])
			if err != nil {
				return fmt.Errorf("%s, %s: %w", w.name, who.name, err)
			}
			printLineRow(w, who, samples[i], highest)
		}
	}
	return nil
}

// highestRate returns the highest rate at which a run lost nothing. If most runs
// at the full rate lost something, it steps down from the rate that they metered.
func (s *settings) highestRate(l *link, w lineWorkload, who contender, atFullRate []lineSample) (string, error) {
	lossless := slices.DeleteFunc(slices.Clone(atFullRate), lineSample.hasLoss)
	if 2*len(lossless) > len(atFullRate) {
		return fmt.Sprintf("%.1f or more", spreadOf(lossless, lineSample.offeredMpps).median), nil
	}
	if !s.search {
		return "", nil
	}
	const step = 0.85
	for rate := spreadOf(atFullRate, lineSample.meteredMpps).median * 1e6 * step; rate >= lineload.MinRate; rate *= step {
		result, err := s.runLine(l, w, who, rate)
		if err != nil {
			return "", err
		}
		log.Printf("%s, %s: %v", w.name, who.name, result)
		if !result.hasLoss() {
			return fmt.Sprintf("%.1f", result.offeredMpps()), nil
		}
	}
	return "none", nil
}

func printLineRow(w lineWorkload, who contender, runs []lineSample, highest string) {
	of := func(value func(lineSample) float64) spread { return spreadOf(runs, value) }
	exact := ""
	if w.Bystanders > 0 {
		worst := slices.MinFunc(runs, func(a, b lineSample) int {
			return (a.exactBystanders - a.offered.Bystanders) - (b.exactBystanders - b.offered.Bystanders)
		})
		exact = fmt.Sprintf("%d of %d", worst.exactBystanders, worst.offered.Bystanders)
	}
	lossless := len(slices.DeleteFunc(slices.Clone(runs), lineSample.hasLoss))
	fmt.Printf("| %s | %s | %s | %d of %d | %s | %s | %.1f | %s | %s | %.0f | %s | %s |\n", w.name, who.name,
		of(lineSample.offeredMpps).short(), lossless, len(runs), of(lineSample.lostPercent).short(),
		of(lineSample.aggregatedPercent).short(), of(lineSample.meteredMpps).median,
		of(lineSample.workerNanos).short(), of(lineSample.processNanos).short(),
		of(func(r lineSample) float64 { return r.peak }).median, exact, highest)
}
