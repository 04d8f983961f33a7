package main

// This file has `bench sign`, `bench dump` and `bench collect`, which show that memory does not grow with the input.

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
)

// flowFile has the probe write a signed file of n records, with one packet each.
func (s *settings) flowFile(n int) (path string, result sample, err error) {
	out, err := s.freshOutput()
	if err != nil {
		return "", result, err
	}
	path = filepath.Join(out, "flows.ipfix")
	w := workload{packets: n, start: allDistinct}
	result, err = s.meterInto(path, w, "--max-flows", "100000")
	return path, result, err
}

// benchSign measures writing, verifying and signing a file of 30 million records.
func benchSign(s *settings) error {
	path, written, err := s.flowFile(int(30e6 * s.scale))
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	heading("Step", "File MB", "Wall s", "Peak MB")
	row := func(step string, r sample) {
		fmt.Printf("| %s | %d | %.1f | %.0f |\n", step, info.Size()/1e6, r.wall, r.peak)
	}
	row("run, signing as it writes", written)
	for _, step := range [][]string{
		{"verify", "--ca", s.path("cert"), path},
		{"sign", "--key", s.path("key"), "--cert", s.path("cert"), path},
		{"verify", "--ca", s.path("cert"), path},
	} {
		if step[0] == "sign" {
			if err := os.Remove(path + ".p7s"); err != nil {
				return err
			}
		}
		result, err := execute(s.probe, step...)
		if err != nil {
			return err
		}
		row(step[0], result)
	}
	return nil
}

// benchDump prints a million records with the probe and with ipfixDump, and then ten times as many with the probe.
func benchDump(s *settings) error {
	heading("Records", "Program", "Wall s: median (range)", "Peak MB", "Against ipfixDump")
	for _, n := range []int{int(1e6 * s.scale), int(10e6 * s.scale)} {
		path, _, err := s.flowFile(n)
		if err != nil {
			return err
		}
		commands := [][]string{{"ipfixDump", "--data", "-i", path}, {s.probe, "dump", "--format", "json", path}}
		if n > int(1e6*s.scale) {
			commands = commands[1:]
		}
		samples := make([][]sample, len(commands))
		for range s.runs {
			for i, args := range commands {
				process := prepare(args[0], args[1:]...)
				process.Stdout = nil // the null device
				result, err := process.measure()
				samples[i] = append(samples[i], result)
				if err != nil {
					return err
				}
			}
		}
		for i, args := range commands {
			seconds := spreadOf(samples[i], wall)
			ratio := ""
			if len(commands) > 1 {
				ratio = fmt.Sprintf("%.1f×", spreadOf(samples[0], wall).median/seconds.median)
			}
			fmt.Printf("| %d | %s | %v | %.0f | %s |\n",
				n, filepath.Base(args[0]), seconds, spreadOf(samples[i], peak).median, ratio)
		}
	}
	return nil
}

// benchCollect replays a million records into the collector over TCP, and then ten times as many.
func benchCollect(s *settings) error {
	heading("Records sent", "Records stored", "Replay wall s", "Replay peak MB", "Collector CPU s", "Collector peak MB")
	for _, n := range []int{int(1e6 * s.scale), int(10e6 * s.scale)} {
		path, _, err := s.flowFile(n)
		if err != nil {
			return err
		}
		free, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		url := "tcp://" + free.Addr().String()
		dir := filepath.Join(filepath.Dir(path), "collected")
		collector := prepare(s.probe, "collect", "--listen", url, "--out-dir", dir)
		if err := cmp.Or(free.Close(), collector.start()); err != nil {
			return err
		}
		sent, sendErr := execute(s.probe, "replay", "--export", url, path)
		_ = collector.Process.Signal(os.Interrupt) // if it is dead, finish says why
		received, err := collector.finish()
		stored, readErr := packetsIn(dir)
		if err := cmp.Or(sendErr, err, readErr); err != nil {
			return err
		}
		fmt.Printf("| %d | %d | %.1f | %.0f | %.1f | %.0f |\n",
			n, stored, sent.wall, sent.peak, received.cpu, received.peak)
		if stored != int64(n) {
			return errors.New("records are missing")
		}
	}
	return nil
}
