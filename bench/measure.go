package main

// This file measures processes, and has the statistics and the table headings that all benchmarks use.

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// sample is one run of a process.
type sample struct {
	wall, cpu float64 // seconds
	peak      float64 // resident megabytes
	output    string  // standard output and error together
}

// running is a process that is being measured.
type running struct {
	*exec.Cmd
	output         bytes.Buffer
	began          time.Time
	extraOutput    string // is appended to the sample's output, for a program that reports through another channel
	acceptedStatus int    // an exit status besides 0 that is no failure
}

// prepare returns a process that has not been started, and whose output will be collected.
func prepare(name string, args ...string) *running {
	r := &running{Cmd: exec.Command(name, args...)}
	r.Stdout, r.Stderr = &r.output, &r.output
	return r
}

// start starts the process and its clock.
func (r *running) start() error {
	unix.Sync() // no run pays for the writes of the one before
	// A child's peak memory starts at its parent's, so reset ours to the present resident size.
	_ = os.WriteFile("/proc/self/clear_refs", []byte("5"), 0)
	r.began = time.Now()
	return r.Start()
}

// finish waits for the process to end, and returns its measurements. The error of a failed process has its output.
func (r *running) finish() (sample, error) {
	if err := r.Wait(); err != nil && r.ProcessState.ExitCode() != r.acceptedStatus {
		return sample{}, fmt.Errorf("%v: %w\n%s", r.Cmd, err, &r.output)
	}
	state := r.ProcessState
	return sample{
		wall:   time.Since(r.began).Seconds(),
		cpu:    (state.UserTime() + state.SystemTime()).Seconds(),
		peak:   float64(state.SysUsage().(*syscall.Rusage).Maxrss) * 1024 / 1e6,
		output: r.output.String() + r.extraOutput,
	}, nil
}

// measure runs the process to its end.
func (r *running) measure() (sample, error) {
	if err := r.start(); err != nil {
		return sample{}, err
	}
	return r.finish()
}

// execute runs a program to its end, and measures it.
func execute(name string, args ...string) (sample, error) { return prepare(name, args...).measure() }

// figure returns the number that follows the last match of label, a regular expression, in a program's output. The
// number may have commas between thousands. Without a match, figure returns -1.
func figure(output, label string) int64 {
	matches := regexp.MustCompile(label+`\s*([\d,]+)`).FindAllStringSubmatch(output, -1)
	if matches == nil {
		return -1
	}
	n, _ := strconv.ParseInt(strings.ReplaceAll(matches[len(matches)-1][1], ",", ""), 10, 64)
	return n
}

// spread is the lowest, median and highest of some values.
type spread struct{ low, median, high float64 }

// spreadOf returns the spread of a value over samples, of which there must be at least one.
func spreadOf[T sample | liveSample | lineSample | float64](samples []T, value func(T) float64) spread {
	values := make([]float64, len(samples))
	for i, s := range samples {
		values[i] = value(s)
	}
	slices.Sort(values)
	n := len(values)
	return spread{values[0], (values[(n-1)/2] + values[n/2]) / 2, values[n-1]}
}

func (s spread) String() string { return fmt.Sprintf("%.2f (%.2f to %.2f)", s.median, s.low, s.high) }

// short is String for narrow columns.
func (s spread) short() string { return fmt.Sprintf("%.1f (%.1f–%.1f)", s.median, s.low, s.high) }

// These select a sample's values for spreadOf.

func wall(s sample) float64 { return s.wall }
func cpu(s sample) float64  { return s.cpu }
func peak(s sample) float64 { return s.peak }

// heading starts a Markdown table.
func heading(titles ...string) {
	fmt.Printf("\n| %s |\n%s|\n", strings.Join(titles, " | "), strings.Repeat("| --- ", len(titles)))
}

// machine describes the CPU, the kernel and the Go version, for the head of a report.
func machine() string {
	info, _ := os.ReadFile("/proc/cpuinfo")
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	model := runtime.GOARCH
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		family, number := figure(string(info), `cpu family\s*:`), figure(string(info), `model\s*:`)
		model = fmt.Sprintf("%s (family %d, model %d)", m[1], family, number)
	}
	release = bytes.TrimSpace(release)
	return fmt.Sprintf("%s, %d cores, Linux %s, %s", model, runtime.NumCPU(), release, runtime.Version())
}
