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

// Status returns a function that draws the state of live capture for a terminal,
// with the rates since its last call.
func (m *Monitor) Status(terminal *os.File) func(width int) []string {
	var rates []float64
	var before meter.Stats
	at := time.Now()
	alarm := func(n uint64, what string) string {
		if n == 0 {
			return "0 " + what
		}
		return console.Paint(terminal, console.Red, units.Count(n)+" "+what)
	}
	return func(width int) []string {
		s, seconds := m.Stats(), time.Since(at).Seconds()
		rate, bits := float64(s.Received-before.Received)/seconds, 8*float64(s.Bytes-before.Bytes)/seconds
		before, at = s, time.Now()
		rates = append(rates[max(0, len(rates)-min(max(width-40, 1), 60)):], rate)
		lines := []string{
			strings.Repeat("─", min(width, 80)),
			fmt.Sprintf("traffic  %-11s %-13s %s", units.SI(rate, "pps"), units.SI(bits, "bit/s"), console.Chart(rates, 1)[0]),
			fmt.Sprintf("flows    %s open (%d%% of the cache), %s, %s", units.Count(s.Flows), 100*s.Flows/uint64(m.cfg.MaxFlows),
				units.Counted(s.Records(), "record"), alarm(s.KernelDrops, "frames dropped")),
		}
		if m.IsFlooded() {
			lines = append(lines, "flood    "+alarm(s.Aggregated.Total(), "packets aggregated")+", now "+s.Aggregated.Busiest.String())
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
