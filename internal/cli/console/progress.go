package console

import (
	"fmt"
	"os"
	"sync"
	"time"

	"flowprobe/internal/cli/units"
)

// Progress returns a function that draws a bar for work on files. It asks for
// their names only when it first draws.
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
		n, total := float64(done()), size()
		text := fmt.Sprintf("%s, %s", units.SI(n, "B"), units.SI(n/time.Since(began).Seconds(), "B/s"))
		if total == 0 {
			return []string{text}
		}
		part, room := min(n/float64(total), 1), min(max(width-32, 10), 50)
		return []string{fmt.Sprintf("%3.0f%% |%-*s| %s", 100*part, room, Bar(part, room), text)}
	}
}
