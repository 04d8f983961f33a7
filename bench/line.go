package main

// This file has the workloads and the report of `bench line`. linerun.go makes one run.

import (
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"

	"flowprobe/internal/flow"
	"flowprobe/internal/lab/lineload"
	"flowprobe/internal/lab/netlab"
	"flowprobe/internal/lab/traffic"
)

const (
	// lineRate is the frames a second of 10 Gbit/s Ethernet at its shortest frames.
	lineRate = 14.88e6
	// bystanders is the number of ordinary flows that begin during a flood, whose records should stay exact.
	bystanders = 1000
)

// lineWorkload is traffic for a live probe, and the flags that the probe gets for it.
type lineWorkload struct {
	name string
	lineload.Traffic
	flags string
}

// lineWorkloads returns the rows of `bench line`. In those named flood, every frame is a new flow.
func lineWorkloads() []lineWorkload {
	const million = 1_000_000
	ipv4Frame := traffic.Ether(udp4)
	ackFrame := traffic.Ether(traffic.IP("10.0.0.0", netlab.Target4), traffic.TCP(1, 443, flow.ACK, 0))
	synFrame := traffic.Ether(traffic.IP("10.0.0.0", netlab.Target4), traffic.TCP(1, 443, flow.SYN, 0))
	flows := func(n int, frame []byte, innerIPAt int) lineload.Traffic {
		return lineload.Traffic{Frame: frame, IPAt: innerIPAt, Flows: n, SourceBits: 24}
	}
	spoofed := func(frame []byte, destinationBits, bystanders int) lineload.Traffic {
		return lineload.Traffic{
			Frame: frame, IPAt: ipAt, SourceBits: 32, DestinationBits: destinationBits, Bystanders: bystanders,
		}
	}
	imix := flows(million, ipv4Frame, ipAt)
	imix.IMIX = true
	conversations := flows(million/2, ackFrame, ipAt)
	conversations.Replies = true
	return []lineWorkload{
		{"1k", flows(1000, ipv4Frame, ipAt), ""},
		{"1m", flows(million, ipv4Frame, ipAt), ""},
		{"10m", flows(10*million, ipv4Frame, ipAt), "--max-flows=11000000"},
		{"ipv6", flows(million, ipv6Frame, ipAt), ""},
		{"labels", flows(million, mplsFrame, ipAt+8), ""},
		{"erspan", flows(million, erspanFrame, 64), ""},
		{"imix", imix, ""},
		{"apps", flows(million, ipv4Frame, ipAt), "--apps=all"},
		{"biflow", conversations, "--biflow"},
		{"flood", spoofed(ipv4Frame, 0, bystanders), ""},
		{"flood-syn-apps", spoofed(synFrame, 0, bystanders), "--apps=all --biflow"},
		{"flood-ipv6", spoofed(ipv6Frame, 0, bystanders), ""},
		{"flood-random", spoofed(ipv4Frame, 32, 0), ""},
		{"flood-drop", spoofed(ipv4Frame, 0, bystanders), "--overload=drop"},
	}
}

// contender is a build of the probe that `bench line` measures.
type contender struct {
	name, binary string
	// knowsOverload is false for a release from before --overload, which always drops.
	knowsOverload bool
}

// lineContenders returns this build and, unless -against is empty, the baseline.
func (s *settings) lineContenders() ([]contender, error) {
	contenders := []contender{{name: "this build", binary: s.probe}}
	if s.against != "" {
		baseline, err := s.buildBaseline()
		if err != nil {
			return nil, err
		}
		contenders = append(contenders, contender{name: s.against, binary: baseline})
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

// benchLine offers frames at line rate to this build and to the baseline, in turns.
func benchLine(s *settings) error {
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
	heading("Workload", "Probe", "Mpps offered", "Runs without loss", "Frames lost, %", "Packets aggregated, %",
		"Mpps metered", "Worker's ns a frame", "Process's ns a frame", "Peak MB", "Exact bystanders, at worst",
		"Highest Mpps without loss")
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

// highestRate returns the table's cell for the highest rate without loss. Unless most runs at the full rate lost
// nothing, it makes further runs, stepping down from the rate that was metered. With -search=false it makes none, and
// the cell is empty.
func (s *settings) highestRate(l *link, w lineWorkload, who contender, atFullRate []lineSample) (string, error) {
	lossless := slices.DeleteFunc(slices.Clone(atFullRate), lineSample.hasLoss)
	if 2*len(lossless) > len(atFullRate) {
		return fmt.Sprintf("%.1f or more", spreadOf(lossless, lineSample.offeredMpps).median), nil
	}
	if !s.search {
		return "", nil
	}
	const step = 0.85
	metered := spreadOf(atFullRate, lineSample.meteredMpps).median * 1e6
	for rate := metered * step; rate >= lineload.MinRate; rate *= step {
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

// printLineRow prints one contender's results for one workload.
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
