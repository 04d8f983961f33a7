package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/meter"
	"flowprobe/internal/monitor"
)

func show(every time.Duration, lines func(width int) []string) (stop func()) {
	if logging.isJSON() {
		return func() {}
	}
	return stderr.Show(every, lines)
}

// showProgress draws a bar for work on files, once that has taken a moment.
func showProgress(paths []string, done func() int64) (stop func()) {
	var total int64
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			total += info.Size()
		}
	}
	began := time.Now()
	return show(300*time.Millisecond, func(width int) []string {
		n := float64(done())
		text := fmt.Sprintf("%s, %s", units.SI(n, "B"), units.SI(n/time.Since(began).Seconds(), "B/s"))
		if total == 0 {
			return []string{text}
		}
		part, room := min(n/float64(total), 1), min(max(width-32, 10), 50)
		return []string{fmt.Sprintf("%3.0f%% |%-*s| %s", 100*part, room, console.Bar(part, room), text)}
	})
}

// showStatus draws the state of live capture.
func showStatus(m *monitor.Monitor, maxFlows int) (stop func()) {
	var rates []float64
	var before meter.Stats
	at := time.Now()
	alarm := func(n uint64, what string) string {
		if n == 0 {
			return "0 " + what
		}
		return console.Paint(os.Stderr, console.Red, units.Count(n)+" "+what)
	}
	return show(time.Second, func(width int) []string {
		s, seconds := m.Stats(), time.Since(at).Seconds()
		rate, bits := float64(s.Received-before.Received)/seconds, 8*float64(s.Bytes-before.Bytes)/seconds
		before, at = s, time.Now()
		rates = append(rates[max(0, len(rates)-min(max(width-40, 1), 60)):], rate)
		lines := []string{
			strings.Repeat("─", min(width, 80)),
			fmt.Sprintf("traffic  %-11s %-13s %s", units.SI(rate, "pps"), units.SI(bits, "bit/s"), console.Chart(rates, 1)[0]),
			fmt.Sprintf("flows    %s open (%d%% of the cache), %s, %s", units.Count(s.Flows), 100*s.Flows/uint64(maxFlows),
				units.Counted(s.Records(), "record"), alarm(s.KernelDrops, "frames dropped")),
		}
		if s.CardDrops.Total() > 0 {
			lines = append(lines, "card     "+alarm(s.CardDrops.Total(), "frames discarded"))
		}
		for _, o := range m.Outputs() {
			line := fmt.Sprintf("output   %s: %s", o.Name, alarm(o.Lost.Records, "lost"))
			if o.Failing || o.Stalled {
				line += ", " + console.Paint(os.Stderr, console.Red, "failing")
			}
			if o.Sealed != "" {
				line += ", last file " + filepath.Base(o.Sealed)
			}
			lines = append(lines, line)
		}
		return lines
	})
}
