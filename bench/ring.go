package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
)

var drained = regexp.MustCompile(`BenchmarkDrain/(\w+)/.* ([\d.]+) Mpps-to-signed`)

// raceRing runs this build's and another commit's drain benchmark in turns, on a million flows.
func raceRing(s *settings) error {
	rival, err := s.buildRival()
	if err != nil {
		return err
	}
	binaries := []string{s.path("rival.test"), s.path("own.test")}
	for i, dir := range []string{filepath.Dir(rival), "."} {
		build := exec.Command("go", "test", "-c", "-trimpath", "-buildvcs=false", "-o", binaries[i], "./internal/capture")
		build.Dir, build.Env = dir, append(os.Environ(), "CGO_ENABLED=0")
		if out, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", build, err, out)
		}
	}
	rates := [2]map[string][]float64{{}, {}}
	for run := range 2 * s.runs {
		// The first of each back end warms the memory.
		result, err := execute(binaries[run%2], "-test.run=^$", "-test.bench=Drain/.*/1000000$", "-test.benchtime=1x", "-test.count=3")
		if err != nil {
			return err
		}
		for i, m := range drained.FindAllStringSubmatch(result.output, -1) {
			if rate, _ := strconv.ParseFloat(m[2], 64); i%3 > 0 {
				rates[run%2][m[1]] = append(rates[run%2][m[1]], rate)
			}
		}
	}
	heading("Back end", s.against+", Mpps", "This build", "Against that")
	for _, backEnd := range []string{"afpacket", "ebpf"} {
		itself := func(v float64) float64 { return v }
		theirs, ours := spreadOf(rates[0][backEnd], itself), spreadOf(rates[1][backEnd], itself)
		fmt.Printf("| %s | %s | %s | %.2f× |\n", backEnd, theirs.short(), ours.short(), ours.median/theirs.median)
	}
	return nil
}
