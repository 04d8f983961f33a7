package main

// This file has `bench directories`, which shows how the probe's work grows with the number of files.

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// flowPerMinute returns a workload of one-packet flows a minute apart, which fills the given number of files.
func flowPerMinute(files int) workload {
	return workload{packets: files, start: func(r *rand.Rand) generator {
		next := allDistinct(r)
		return func(i int) ([]byte, int, int64) {
			frame, length, _ := next(i)
			return frame, length, int64(i) * int64(time.Minute)
		}
	}}
}

// fillDirectory meters a capture into an empty directory, with a file for each minute.
func (s *settings) fillDirectory(probe, capture string, flags ...string) (dir string, result sample, err error) {
	if dir, err = s.freshOutput(); err != nil {
		return dir, result, err
	}
	run := []string{"run", "-r", capture, "--out-dir", dir, "--rotate", "1m"}
	result, err = execute(probe, slices.Concat(run, s.probeFlags(), []string{"--max-flows", "1000"}, flags)...)
	return dir, result, err
}

// benchDirectories times the writing of 2,000 files, and the reading of one hour among 100,000 files.
func benchDirectories(s *settings) error {
	baseline, err := s.buildBaseline()
	if err != nil {
		return err
	}
	heading("Job", "Wall s: median (range)", s.against, "Against that")
	probes := []string{s.probe, baseline}
	if err := s.timeWriting(probes, int(2000*s.scale)); err != nil {
		return err
	}
	return s.timeReading(probes, int(100_000*s.scale))
}

// timeWriting prints the rows for writing the given number of files, without retention and with it.
func (s *settings) timeWriting(probes []string, files int) error {
	capture := s.path("capture.pcap")
	if err := flowPerMinute(files).write(capture); err != nil {
		return err
	}
	for _, flags := range []string{"", "--keep-for 30d --keep-size 3MB"} {
		write := func(probe string) (sample, error) {
			_, result, err := s.fillDirectory(probe, capture, strings.Fields(flags)...)
			return result, err
		}
		if err := s.timeJob(fmt.Sprintf("Write %d files %s", files, flags), probes, write); err != nil {
			return err
		}
	}
	return nil
}

// timeReading prints the rows for reading one hour from the middle of the given number of files.
func (s *settings) timeReading(probes []string, files int) error {
	capture := s.path("capture.pcap")
	if err := flowPerMinute(files).write(capture); err != nil {
		return err
	}
	for _, compression := range []string{"none", "gzip", "bzip2"} {
		if compression != "none" { // an old baseline can take five minutes a run on compressed files
			probes = probes[:1]
		}
		if !s.wants(compression) {
			continue
		}
		dir, _, err := s.fillDirectory(s.probe, capture, "--compress", compression)
		if err != nil {
			return err
		}
		read := func(flags ...string) func(string) (sample, error) {
			return func(probe string) (sample, error) { return dumpOneHour(probe, dir, files/2, flags...) }
		}
		err = s.timeJob(fmt.Sprintf("One hour of %d files, --compress %s", files, compression), probes, read())
		if err == nil && compression == "none" {
			err = s.timeJob("The same with --ca", probes, read("--ca", s.path("cert")))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// timeJob has the probes run a job in turns, and prints its row. The first probe is this build, and a second one is the
// baseline.
func (s *settings) timeJob(job string, probes []string, run func(probe string) (sample, error)) error {
	samples := make([][]sample, len(probes))
	for range s.runs {
		for i, probe := range probes {
			result, err := run(probe)
			if err != nil {
				return err
			}
			samples[i] = append(samples[i], result)
		}
	}
	ours := spreadOf(samples[0], wall)
	baselineCells := " | "
	if len(probes) > 1 {
		theirs := spreadOf(samples[1], wall)
		baselineCells = fmt.Sprintf("%v | %.1f×", theirs, theirs.median/ours.median)
	}
	fmt.Printf("| %s | %v | %s |\n", job, ours, baselineCells)
	return nil
}

// dumpOneHour prints the hour of dir that starts the given number of minutes after epoch, and checks that it has
// 60 flows.
func dumpOneHour(probe, dir string, minute int, flags ...string) (sample, error) {
	from := time.Unix(0, epoch).Add(time.Duration(minute) * time.Minute).UTC()
	to := from.Add(time.Hour)
	args := []string{
		"dump", "--format", "json", "--from", from.Format(time.RFC3339), "--to", to.Format(time.RFC3339), dir,
	}
	result, err := execute(probe, append(args, flags...)...)
	if n := strings.Count(result.output, "\n"); err == nil && n != 60 {
		err = fmt.Errorf("%s found %d of 60 flows", probe, n)
	}
	return result, err
}
