package console

import (
	"fmt"
	"os"
	"time"

	"flowprobe/internal/cli/units"
)

// Progress returns a function that draws a bar for work on files.
func Progress(paths []string, done func() int64) func(width int) []string {
	var total int64
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			total += info.Size()
		}
	}
	began := time.Now()
	return func(width int) []string {
		n := float64(done())
		text := fmt.Sprintf("%s, %s", units.SI(n, "B"), units.SI(n/time.Since(began).Seconds(), "B/s"))
		if total == 0 {
			return []string{text}
		}
		part, room := min(n/float64(total), 1), min(max(width-32, 10), 50)
		return []string{fmt.Sprintf("%3.0f%% |%-*s| %s", 100*part, room, Bar(part, room), text)}
	}
}
