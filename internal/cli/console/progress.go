package console

import (
	"fmt"
	"os"
	"sync"
	"time"

	"flowprobe/internal/cli/units"
)

// Progress returns a function for Console.Show that draws the progress of work on files. done
// returns the bytes that have been read, and paths is called once, at the first drawing, to find
// their total. Without a total, as for a pipe, only the amount and the rate are shown.
func Progress(paths func() []string, done func() int64) func(width int) []string {
	size := sync.OnceValue(func() (total int64) {
		for _, path := range paths() {
			if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
				total += info.Size()
			}
		}
		return total
	})
	began := time.Now()
	return func(width int) []string {
		n := float64(done())
		total := size()
		rate := n / time.Since(began).Seconds()
		text := fmt.Sprintf("%s, %s", units.SI(n, "B"), units.SI(rate, "B/s"))
		if total == 0 {
			return []string{text}
		}
		fraction := min(n/float64(total), 1)
		barWidth := min(max(width-32, 10), 50)
		return []string{fmt.Sprintf("%3.0f%% |%-*s| %s", 100*fraction, barWidth, Bar(fraction, barWidth), text)}
	}
}
