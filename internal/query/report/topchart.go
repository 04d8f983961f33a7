package report

import (
	"bufio"
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
)

// chartMargin is how many characters a chart's label and vertical axis take.
const chartMargin = 15

// chartWidth returns how many columns a chart has on a terminal of the given width, which is 0 if it is unknown.
func chartWidth(terminal int) int { return min(max(cmp.Or(terminal, 80)-chartMargin-1, 20), 120) }

// printChart draws a column for each rate, in bits per second, above an axis that is labeled with the two times.
func printChart(out *bufio.Writer, rates []float64, from, to time.Time, zone *time.Location) {
	const margin, height = chartMargin, 6
	label := units.SI(slices.Max(rates), "bit/s")
	_ = out.WriteByte('\n')
	for _, line := range console.Chart(rates, height) {
		_, _ = fmt.Fprintf(out, "%*s │%s\n", margin-2, label, strings.TrimRight(line, " "))
		label = ""
	}
	zoneLabel := fmt.Sprintf("%.*s", margin-2, zoneName(zone))
	_, _ = fmt.Fprintf(out, "%*s └%s\n", margin-2, zoneLabel, strings.Repeat("─", len(rates)))
	left, right := from.In(zone).Format(time.DateTime), to.In(zone).Format(time.DateTime)
	_, _ = fmt.Fprintf(out, "%*s%s %*s\n", margin, "", left, len(rates)-len(time.DateTime)-1, right)
}
