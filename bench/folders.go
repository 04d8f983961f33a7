package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// oneAMinute has a flow for each of so many files.
func oneAMinute(files int) workload {
	return workload{packets: files, start: func(*rand.Rand) generator {
		next := minimal(func(i int) uint32 { return uint32(i) })
		return func(i int) ([]byte, int, int64) {
			frame, length, _ := next(i)
			return frame, length, int64(i) * int64(time.Minute)
		}
	}}
}

// fill meters a capture into a fresh folder, with a file for each minute.
func (s *settings) fill(probe, capture string, flags ...string) (dir string, result sample, err error) {
	if dir, err = s.freshOutput(); err == nil {
		result, err = execute(probe, slices.Concat([]string{"run", "-r", capture, "--out-dir", dir, "--rotate", "1m"}, s.probeFlags(), []string{"--max-flows", "1000"}, flags)...)
	}
	return dir, result, err
}

// raceFolders shows how the work grows with the number of files.
func raceFolders(s *settings) error {
	rival, err := s.buildRival()
	if err != nil {
		return err
	}
	heading("Job", "Wall s: median (range)", s.against, "Against that")
	probes := []string{s.probe, rival}
	inTurns := func(job string, run func(probe string) (sample, error)) error {
		samples := make([][]sample, len(probes))
		for i := range len(probes) * s.runs {
			result, err := run(probes[i%len(probes)])
			if err != nil {
				return err
			}
			samples[i%len(probes)] = append(samples[i%len(probes)], result)
		}
		ours, theirs := spreadOf(samples[0], wall), " | "
		if len(probes) > 1 {
			theirs = fmt.Sprintf("%v | %.1f×", spreadOf(samples[1], wall), spreadOf(samples[1], wall).median/ours.median)
		}
		fmt.Printf("| %s | %v | %s |\n", job, ours, theirs)
		return nil
	}
	capture, few, many := s.path("capture.pcap"), int(2000*s.scale), int(100_000*s.scale)
	if err := oneAMinute(few).write(capture); err != nil {
		return err
	}
	for _, flags := range []string{"", "--keep-for 30d --keep-size 3MB"} {
		err = cmp.Or(err, inTurns(fmt.Sprintf("Write %d files %s", few, flags), func(probe string) (sample, error) {
			_, result, err := s.fill(probe, capture, strings.Fields(flags)...)
			return result, err
		}))
	}
	if err = cmp.Or(err, oneAMinute(many).write(capture)); err != nil {
		return err
	}
	for _, compression := range []string{"none", "gzip", "bzip2"} {
		if compression != "none" { // the first release takes five minutes a run
			probes = probes[:1]
		}
		if !s.wants(compression) {
			continue
		}
		dir, _, err := s.fill(s.probe, capture, "--compress", compression)
		if err == nil {
			err = inTurns(fmt.Sprintf("One hour of %d files, --compress %s", many, compression), func(probe string) (sample, error) { return s.oneHour(probe, dir, many/2) })
		}
		if err == nil && compression == "none" {
			err = inTurns("The same with --ca", func(probe string) (sample, error) { return s.oneHour(probe, dir, many/2, "--ca", s.path("cert")) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (*settings) oneHour(probe, dir string, minute int, flags ...string) (sample, error) {
	from := time.Unix(0, epoch).Add(time.Duration(minute) * time.Minute).UTC()
	args := []string{"dump", "--format", "json", "--from", from.Format(time.RFC3339), "--to", from.Add(time.Hour).Format(time.RFC3339), dir}
	result, err := execute(probe, append(args, flags...)...)
	if n := strings.Count(result.output, "\n"); err == nil && n != 60 {
		err = fmt.Errorf("%s found %d of 60 flows", probe, n)
	}
	return result, err
}
