// Bench measures the probe against its peers, as whole processes in the same
// run, and checks the totals of every run. See docs/performance.md.
package main

import (
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// settings holds the command line's flags, which main describes.
type settings struct {
	probe         string
	dir           string // scratch space, removed at the end
	runs          int
	scale         float64
	only          string
	send, receive string // the two ends of a real link
	flags         string
	chart         string
	against       string // the baseline: a commit or a binary
	duration      time.Duration
	rate          float64 // Mpps
	search        bool
}

// benchmarks holds the subcommands. Each prints Markdown tables, except generate.
var benchmarks = map[string]func(*settings) error{
	"files":       benchFiles,
	"patterns":    benchPatterns,
	"live":        benchLive,
	"line":        benchLine,
	"commit":      benchCommit,
	"ring":        benchRing,
	"apps":        benchApps,
	"flood":       benchFlood,
	"directories": benchDirectories,
	"sign":        benchSign,
	"dump":        benchDump,
	"queries":     benchQueries,
	"lists":       benchLists,
	"collect":     benchCollect,
	"soak":        soak,
	"generate":    generate,
}

func main() {
	log.SetFlags(0)
	var s settings
	flag.StringVar(&s.probe, "probe", "./probe", "the binary to measure")
	flag.StringVar(&s.dir, "dir", os.TempDir(), "where to put captures and output (needs 5 GB)")
	flag.IntVar(&s.runs, "runs", 3, "runs of each program")
	flag.Float64Var(&s.scale, "scale", 1, "multiply the packet counts by this")
	flag.StringVar(&s.only, "only", "", "run only these workloads or programs, separated by commas")
	flag.StringVar(&s.send, "send", "", "live: send on this interface instead of a private veth pair")
	flag.StringVar(&s.receive, "receive", "", "live: capture on this interface, which is cabled to the other")
	flag.StringVar(&s.flags, "flags", "", "more flags for probe run")
	flag.StringVar(&s.chart, "chart", "", "files: draw the results into this SVG file")
	flag.StringVar(&s.against, "against", "a24f148",
		"line, commit, ring, directories: compare with the probe of this commit, or a binary; for line, none if empty")
	flag.DurationVar(&s.duration, "duration", 30*time.Second, "line: the length of each run")
	flag.Float64Var(&s.rate, "rate", lineRate/1e6, "line: the Mpps to offer")
	flag.BoolVar(&s.search, "search", true, "line: after a loss, look for the highest rate without one")
	flag.Parse()
	benchmark := benchmarks[flag.Arg(0)]
	if benchmark == nil || s.runs < 1 {
		log.Fatalf("usage: bench [flags] %s", strings.Join(slices.Sorted(maps.Keys(benchmarks)), "|"))
	}
	if err := s.run(benchmark); err != nil {
		log.Fatal("bench: ", err)
	}
}

// run runs a benchmark in a new scratch directory, which starts with a signing key and its certificate.
func (s *settings) run(benchmark func(*settings) error) (err error) {
	if s.dir, err = os.MkdirTemp(s.dir, "probe-bench-"); err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(s.dir) }()
	if _, err := execute(s.probe, "keygen", "--key", s.path("key"), "--cert", s.path("cert")); err != nil {
		return err
	}
	fmt.Println(machine())
	return benchmark(s)
}

// path returns the path of a file in the scratch directory.
func (s *settings) path(name string) string { return filepath.Join(s.dir, name) }

// wants reports whether -only selects the named workload or program.
func (s *settings) wants(workload string) bool {
	return s.only == "" || slices.Contains(strings.Split(s.only, ","), workload)
}

// freshOutput returns an empty directory for a run's output. It deletes the output of the run before.
func (s *settings) freshOutput() (string, error) {
	out := s.path("out")
	if err := os.RemoveAll(out); err != nil {
		return "", err
	}
	return out, os.Mkdir(out, 0o750)
}

// probeFlags returns the flags that every `probe run` gets. Flags that follow them override them.
func (s *settings) probeFlags() []string {
	common := []string{"--key", s.path("key"), "--cert", s.path("cert"), "--max-flows", "2000000"}
	return append(common, strings.Fields(s.flags)...)
}
