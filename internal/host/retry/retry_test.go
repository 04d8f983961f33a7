package retry

import (
	"testing"
	"testing/synctest"
	"time"

	. "flowprobe/internal/lab/testenv"
)

func TestDelaysDoubleAndStartOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hurry := make(chan struct{})
		b := Backoff{Min: time.Second, Max: 5 * time.Second, Hurry: hurry}
		waits := func(n int) (seconds []float64) {
			for range n {
				began := time.Now()
				b.Wait(t.Context())
				seconds = append(seconds, time.Since(began).Seconds())
			}
			return seconds
		}
		EqualSlices(t, "at first", waits(5), []float64{1, 2, 4, 5, 5})
		b.Reset()
		EqualSlices(t, "after a success", waits(2), []float64{1, 2})
		close(hurry)
		EqualSlices(t, "in a hurry", waits(3), []float64{0, 1, 2})
	})
}
