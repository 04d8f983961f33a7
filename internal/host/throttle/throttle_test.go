package throttle_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"flowprobe/internal/host/throttle"
	. "flowprobe/internal/lab/testenv"
)

func TestWhatIsNotLoggedIsCountedInTheNextLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log := Log(t)
		var limited throttle.Log
		for range 5 {
			limited.Warn("again")
		}
		time.Sleep(throttle.Interval)
		limited.Warn("again")
		Equal(t, "lines", strings.Count(log.String(), "again"), 2)
		Contains(t, log.String(), "not_logged=4")
	})
}
