package datagram

import (
	"fmt"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
)

func TestOnlyTheDefaultPaceIsHastened(t *testing.T) {
	halve := func(usual time.Duration) time.Duration { return usual / 2 }
	for rate, want := range map[int]time.Duration{
		adaptiveRate: 100 * time.Microsecond,
		1000:         time.Millisecond,
		unlimited:    0,
	} {
		p := pacer{rate: rate, hasten: halve}
		Equal(t, fmt.Sprint("interval at rate ", rate), p.interval(), want)
	}
}
