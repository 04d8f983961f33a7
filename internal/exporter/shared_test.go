package exporter

import (
	"fmt"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
)

func TestAPauseIsShortenedOnlyToSaveRecords(t *testing.T) {
	pauses := func(urgent bool) (all string) {
		e := &Exporter{}
		e.Urgent.Store(urgent)
		for _, e.queue.backlogBytes = range []int{0, 7 << 20, 11 << 20, 15 << 20, MaxBacklog} {
			all += fmt.Sprint(" ", sharedQueue{e}.Hasten(200*time.Microsecond))
		}
		return all
	}
	Equal(t, "live", pauses(true), " 200µs 200µs 100µs 0s 0s")
	Equal(t, "from a file", pauses(false), " 200µs 200µs 200µs 200µs 200µs")
}
