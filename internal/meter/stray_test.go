package meter

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/packet"
)

// numberedCapture is a fileSource whose capture is the one with this number.
type numberedCapture int

func (c *numberedCapture) Current() (int, string) { return int(*c), "a.pcap" }

// clocked passes frames through a fileClock in batches of a size, and returns the seconds at which they are metered.
// The script has the seconds of the frames, with "a-b" for each second from a to b, "|" between captures and "~"
// for a long pause of a pipe.
func clocked(t *testing.T, script string, batch int) (seconds []int64) {
	var capture numberedCapture
	clock := fileClock{source: &capture, meter: func(frames []packet.Frame) int {
		Equal(t, "content of a frame", frames[0].Data[0], byte(len(seconds)))
		seconds = append(seconds, frames[0].Time/1e9)
		return 1
	}}
	var frames []packet.Frame
	var count byte
	deliver := func() {
		for chunk := range slices.Chunk(frames, batch) {
			clock.take(chunk)
			for _, f := range chunk {
				f.Data[0] = 0xff // as a source reuses its buffer
			}
			clock.take(nil)
		}
		frames = nil
	}
	for _, word := range strings.Fields(script) {
		switch word {
		case "|":
			deliver()
			capture++
		case "~":
			deliver()
			for range maxEmptyReads {
				clock.take(nil)
			}
		}
		for _, second := range secondsOf(word) {
			frames = append(frames, packet.Frame{Time: second * 1e9, Data: []byte{count}})
			count++
		}
	}
	if !strings.HasSuffix(script, "~") {
		deliver()
		clock.finish()
	}
	return seconds
}

// secondsOf returns the seconds of the frames in a script of clocked. They count from 2020.
func secondsOf(script string) (seconds []int64) {
	script = strings.NewReplacer("future", "1300000000", "later", "1400000000").Replace(script)
	for _, word := range strings.Fields(script) {
		from, to, _ := strings.Cut(word, "-")
		first, err := strconv.ParseInt(from, 10, 64)
		last, _ := strconv.ParseInt(to, 10, 64)
		if word == "past" {
			seconds = append(seconds, 0)
		}
		for second := first; err == nil && second <= max(first, last); second++ {
			seconds = append(seconds, 1_600_000_000+second)
		}
	}
	return seconds
}

func TestOnlyStrayFramesAreGivenAnotherTime(t *testing.T) {
	Log(t)
	const unchanged = ""
	for _, c := range []struct{ name, script, want string }{
		{"one in the future", "1-20 future 21-40", "1-20 20 21-40"},
		{"one in the past", "1-20 past 21-40", "1-20 20 21-40"},
		{"one half a minute ahead", "1-20 50 21-70", "1-20 20 21-70"},
		{"a few of all kinds", "1-20 future past later 21 future 22-40", "1-20 20 20 20 21 21 22-40"},
		{"as many as may be", "1-20 9001-9008 21-60", "1-20 20 20 20 20 20 20 20 20 21-60"},
		{"the first in the future", "future 1-20", "1 1-20"},
		{"the first two in the past", "past past 1-20", "1 1 1-20"},
		{"the first of a short capture", "future 1-4", "1 1-4"},
		{"five after the first", "1 9001-9005 2-40", "1 1 1 1 1 1 2-40"},
		{"the last in the future", "1-20 future", "1-20 20"},
		{"the last in the past", "1-20 past", "1-20 20"},
		{"the last but one", "1-20 9000 21", "1-20 20 21"},
		{"in a sparse capture", "100 9000 20000 future 30000 40000", "100 9000 20000 20000 30000 40000"},
		{"at the seam of two captures", "1-20 future | past 21-40", "1-20 20 21 21-40"},
		{"before a pause of a pipe", "1-20 future ~ 21-40", "1-20 20 21-40"},

		{"a real gap", "1-20 9001-9020", unchanged},
		{"a real gap after the first and before the last", "1 9001-9020 900000", unchanged},
		{"a step ahead by decades", "1-20 1300000001-1300000009", unchanged},
		{"a handful over the years", "past 1-6 | 1-6 future", unchanged},
		{"a step back", "9001-9020 1-20", unchanged},
		{"a step back that is soon made up", "1-40 20 25 30 35 40-60", unchanged},
		{"more than may be", "1-20 9001-9009 21-60", unchanged},
		{"a little disorder", "1-20 25 21 15 22-40", unchanged},
		{"a short capture of another year", "1-20 | future future | 21-40", unchanged},
		{"a pipe that pauses after a silence", "1-20 100 200 ~", unchanged},
	} {
		if c.want == unchanged {
			c.want = c.script
		}
		for _, batch := range []int{1, 3, packet.BatchSize} {
			what := fmt.Sprint(c.name, ", in batches of ", batch)
			EqualSlices(t, what, clocked(t, c.script, batch), secondsOf(c.want))
		}
	}
}

func TestHoldingFramesDoesNotAllocate(t *testing.T) {
	clock := fileClock{source: new(numberedCapture), meter: func([]packet.Frame) int { return 1 }}
	frames := []packet.Frame{{Data: make([]byte, 1500)}}
	Equal(t, "allocations", testing.AllocsPerRun(1, func() {
		for range 100 {
			frames[0].Time += 2 * minJump
			clock.take(frames)
		}
	}), 0)
	Equal(t, "held frames", len(clock.held.frames), maxStrays)
}
