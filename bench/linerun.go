package main

// This file makes one run of `bench line`, and checks its totals.

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/lab/lineload"
)

// The load has one CPU, and the whole probe has the other.
const (
	loadCPU  = 0
	probeCPU = "1" // as taskset and --cpus take it
)

// lineSample is one run of a probe under load.
type lineSample struct {
	offered         lineload.Result
	stored          int64         // packets in the signed files
	aggregated      int64         // the stored packets that are in aggregated records
	dropped         int64         // frames that found the ring full
	exactBystanders int           // bystanders whose own records have all their packets
	worker, process time.Duration // CPU time during the load: of the busiest thread, and of all
	peak            float64       // resident megabytes
}

// hasLoss reports whether any frame is missing from the files, dropped or in a lost record.
func (r lineSample) hasLoss() bool { return r.stored != int64(r.offered.Frames) }

func (r lineSample) percent(n int64) float64    { return 100 * float64(n) / float64(r.offered.Frames) }
func (r lineSample) lostPercent() float64       { return r.percent(int64(r.offered.Frames) - r.stored) }
func (r lineSample) aggregatedPercent() float64 { return r.percent(r.aggregated) }
func (r lineSample) offeredMpps() float64       { return r.offered.Rate / 1e6 }
func (r lineSample) meteredMpps() float64       { return r.offeredMpps() * r.percent(r.stored) / 100 }

func (r lineSample) received() float64     { return float64(int64(r.offered.Frames) - r.dropped) }
func (r lineSample) workerNanos() float64  { return float64(r.worker) / r.received() }
func (r lineSample) processNanos() float64 { return float64(r.process) / r.received() }

func (r lineSample) String() string {
	inLostRecords := int64(r.received()) - r.stored
	return fmt.Sprintf("%.2f Mpps offered; %d frames dropped, %d in lost records, %.2f%% aggregated; "+
		"worker %.1f ns, process %.1f ns; %.0f MB; %d exact bystanders",
		r.offeredMpps(), r.dropped, inLostRecords, r.aggregatedPercent(),
		r.workerNanos(), r.processNanos(), r.peak, r.exactBystanders)
}

// runLine starts a probe, offers it a workload at rate frames a second, stops it, and verifies and counts what it has
// stored. Losses are a result, but losses that the probe's summary does not report are an error.
func (s *settings) runLine(l *link, w lineWorkload, who contender, rate float64) (result lineSample, err error) {
	out, err := s.freshOutput()
	if err != nil {
		return result, err
	}
	flags := strings.Fields(w.flags)
	if !who.knowsOverload {
		flags = slices.DeleteFunc(flags, func(flag string) bool { return flag == "--overload=drop" })
	}
	process := prepare("taskset", slices.Concat([]string{
		"-c", probeCPU, who.binary, "run", "-i", l.name, "--capture=ebpf", "--mirror", "--cpus=" + probeCPU,
		"--out-dir", out, "--rotate=10s", "--active-timeout=10s",
	}, s.probeFlags(), flags)...)
	debug.FreeOSMemory() // so that our own heap does not count towards the child's peak
	if err := l.do(process.start); err != nil {
		return result, err
	}
	load := &lineload.Load{Traffic: w.Traffic, Rate: rate, Duration: s.duration}
	loadErr := result.measureLoad(l, load, process.Process.Pid)
	_ = process.Process.Signal(syscall.SIGTERM) // if it is dead, finish says why
	finished, err := process.finish()
	if err := cmp.Or(err, loadErr); err != nil {
		return result, err
	}
	result.peak = finished.peak
	result.dropped = figure(finished.output, `kernel`)
	if received := figure(finished.output, `(?m)^frames`); received+result.dropped != int64(result.offered.Frames) {
		return result, fmt.Errorf("the probe does not account for the %d frames that were offered\n%s",
			result.offered.Frames, finished.output)
	}
	if _, err := execute(s.probe, "verify", "--ca", s.path("cert"), out); err != nil {
		return result, err
	}
	if err := result.count(out); err != nil {
		return result, err
	}
	if lost := max(figure(finished.output, `lost with`), 0); result.stored+lost != int64(result.received()) {
		return result, fmt.Errorf("the files hold %d packets, which the summary contradicts\n%s",
			result.stored, finished.output)
	}
	return result, nil
}

// measureLoad offers the load, and notes the CPU time that the probe takes for it.
func (r *lineSample) measureLoad(l *link, load *lineload.Load, pid int) error {
	const settling = time.Second // for the probe to finish starting, and to empty its ring
	program, ifindex, err := awaitProgram(l)
	if err != nil {
		return err
	}
	defer func() { _ = program.Close() }() // only closes a descriptor
	time.Sleep(settling)
	before := threadTimes(pid)
	err = l.do(func() (err error) {
		var cpus unix.CPUSet
		cpus.Set(loadCPU)
		if err := unix.SchedSetaffinity(0, &cpus); err != nil {
			return os.NewSyscallError("pin the load", err)
		}
		r.offered, err = load.Offer(program, ifindex)
		return err
	})
	time.Sleep(settling)
	for thread, total := range threadTimes(pid) {
		r.process += total - before[thread]
		r.worker = max(r.worker, total-before[thread]) // --cpus keeps the worker on one thread
	}
	return err
}

// awaitProgram waits until the probe has attached its XDP program, and returns what xdpProgram does.
func awaitProgram(l *link) (*ebpf.Program, int, error) {
	for began := time.Now(); time.Since(began) < 10*time.Second; time.Sleep(20 * time.Millisecond) {
		if program, ifindex, err := l.xdpProgram(); program != nil || err != nil {
			return program, ifindex, err
		}
	}
	return nil, 0, errors.New("the probe attached no XDP program within 10 s")
}

// threadTimes returns the CPU time that each thread of a process has had, keyed by the thread's path in /proc.
func threadTimes(pid int) map[string]time.Duration {
	times := map[string]time.Duration{}
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid)) // the pattern is valid
	for _, path := range paths {
		content, _ := os.ReadFile(path) // a thread may have ended
		times[path] = time.Duration(max(figure(string(content), `^`), 0))
	}
	return times
}

// count sets stored, aggregated and exactBystanders from the records in a directory.
func (r *lineSample) count(dir string) error {
	value := func(record *ipfix.Record, ipv4, ipv6 ipfix.ElementID) []byte {
		if b := record.Value(ipv4); b != nil {
			return b
		}
		return record.Value(ipv6)
	}
	bystanders := map[string]int64{} // packets, by source
	err := eachRecord(dir, func(record *ipfix.Record) {
		packets := packetsOf(record)
		r.stored += packets
		to := value(record, ipfix.DestinationIPv4Address, ipfix.DestinationIPv6Address)
		if value(record, ipfix.SourceIPv4PrefixLength, ipfix.SourceIPv6PrefixLength) != nil {
			r.aggregated += packets
		} else if r.offered.Bystanders > 0 && to != nil && to[len(to)-1] == lineload.BystanderHost {
			bystanders[string(value(record, ipfix.SourceIPv4Address, ipfix.SourceIPv6Address))] += packets
		}
	})
	for _, packets := range bystanders {
		if packets == lineload.BystanderPackets {
			r.exactBystanders++
		}
	}
	return err
}
