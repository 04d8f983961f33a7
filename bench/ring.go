package main

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
)

// drainResult matches a line of BenchmarkDrain, and captures its back end and its rate.
var drainResult = regexp.MustCompile(`BenchmarkDrain/(\w+)/.* ([\d.]+) Mpps-to-signed`)

// benchRing runs BenchmarkDrain of internal/capture from this tree and from another commit in turns, on a million
// flows.
func benchRing(s *settings) error {
	baseline, err := s.buildBaseline()
	if err != nil {
		return err
	}
	binaries := []string{s.path("baseline.test"), s.path("own.test")}
	for i, dir := range []string{filepath.Dir(baseline), "."} {
		build := goCommand(dir, "test", "-c", "-trimpath", "-buildvcs=false", "-o", binaries[i], "./internal/capture")
		if out, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", build, err, out)
		}
	}
	rates := [2]map[string][]float64{{}, {}} // by binary and back end
	for run := range 2 * s.runs {
		who := run % 2
		result, err := execute(binaries[who],
			"-test.run=^$", "-test.bench=Drain/.*/1000000$", "-test.benchtime=1x", "-test.count=3")
		if err != nil {
			return err
		}
		for i, m := range drainResult.FindAllStringSubmatch(result.output, -1) {
			if i%3 == 0 { // the first of each back end's three results only warms the memory
				continue
			}
			rate, _ := strconv.ParseFloat(m[2], 64)
			rates[who][m[1]] = append(rates[who][m[1]], rate)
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
