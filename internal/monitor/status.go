package monitor

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/escape"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/meter"
)

// Status returns a function that draws the state of live capture for a terminal, with the rates
// since its last call. That function keeps state, so only one goroutine may call it.
func (m *Monitor) Status(terminal *os.File) func(width int) []string {
	var rates []float64 // the latest frame rates, for the chart
	var before meter.Stats
	at := time.Now()
	// alarm formats a count of something bad, in red unless it is 0.
	alarm := func(n uint64, what string) string {
		if n == 0 {
			return "0 " + what
		}
		return console.Paint(terminal, console.Red, units.Count(n)+" "+what)
	}
	return func(width int) []string {
		s := m.Stats()
		seconds := time.Since(at).Seconds()
		frameRate := float64(s.Received-before.Received) / seconds
		bitRate := 8 * float64(s.Bytes-before.Bytes) / seconds
		before, at = s, time.Now()
		history := min(max(width-40, 1), 60) // the number of earlier rates that fit the line
		rates = append(rates[max(0, len(rates)-history):], frameRate)
		chart := console.Chart(rates, 1)[0]
		percentFull := 100 * s.Flows / uint64(m.cfg.MaxFlows)
		lines := []string{
			strings.Repeat("─", min(width, 80)),
			fmt.Sprintf("traffic  %-11s %-13s %s", units.SI(frameRate, "pps"), units.SI(bitRate, "bit/s"), chart),
			fmt.Sprintf("flows    %s open (%d%% of the cache), %s, %s", units.Count(s.Flows), percentFull,
				units.Counted(s.Records(), "record"), alarm(s.KernelDrops, "frames dropped")),
		}
		if m.IsFlooded() {
			aggregated := alarm(s.Aggregated.Total(), "packets aggregated")
			lines = append(lines, "flood    "+aggregated+", now "+s.Aggregated.Busiest.String())
		}
		if s.NICDrops.Total() > 0 {
			lines = append(lines, "card     "+alarm(s.NICDrops.Total(), "frames discarded"))
		}
		for _, o := range m.Outputs() {
			line := fmt.Sprintf("output   %s: %s", escape.Printable(o.Name), alarm(o.Lost.Records, "lost"))
			if o.Unconfirmed.Records > 0 {
				line += ", " + alarm(o.Unconfirmed.Records, "unconfirmed")
			}
			if o.Failing || o.Stalled {
				line += ", " + console.Paint(terminal, console.Red, "failing")
			}
			if o.Sealed != "" {
				line += ", last file " + escape.Printable(filepath.Base(o.Sealed))
			}
			lines = append(lines, line)
		}
		return lines
	}
}
