package e2e_test

import (
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

var (
	marchNoon = time.Date(2025, 3, 28, 12, 0, 0, 0, time.UTC)
	year1970  = time.Unix(1, 0)
	year2106  = time.Unix(1<<32-296, 0)
)

// timedFlow is a flow record with the export time of its message.
type timedFlow struct{ start, end, exported time.Time }

// flowsEvery returns n flows that are step apart, last a second, and are exported when they end.
func flowsEvery(start time.Time, step time.Duration, n int) (flows []timedFlow) {
	for i := range n {
		at := start.Add(time.Duration(i) * step)
		flows = append(flows, timedFlow{at, at.Add(time.Second), at.Add(time.Second)})
	}
	return flows
}

// timedFile writes an IPFIX file with a message for each flow. With withWindow it ends in a time window over the
// records' own times, as release a24f148 wrote it.
func timedFile(t *testing.T, withWindow bool, flows ...timedFlow) string {
	var content []byte
	var window flowipfix.Window
	var lastExport uint32
	w := ipfix.NewWriter(1, ipfix.MaxMessage, func(message []byte) { content = append(content, message...) })
	for i, f := range flows {
		w.Now = uint32(f.exported.Unix())
		lastExport = max(lastExport, w.Now)
		window.Add(f.start.UnixNano(), f.end.UnixNano())
		ipfix.NewBuilder(256, 0).
			Unsigned(ipfix.FlowStartMilliseconds, uint64(f.start.UnixMilli())).
			Unsigned(ipfix.FlowEndMilliseconds, uint64(f.end.UnixMilli())).
			Fixed(ipfix.SourceIPv4Address, binary.BigEndian.AppendUint32(nil, 10<<24+uint32(i))).
			Unsigned(ipfix.OctetDeltaCount, 100).Add(w)
		w.Flush()
	}
	if withWindow {
		window.Record(257, false).Add(w)
		ipfix.NewBuilder(258, 1).Unsigned(ipfix.SessionScope, 0).
			Unsigned(ipfix.MinExportSeconds, uint64(flows[0].exported.Unix())).
			Unsigned(ipfix.MaxExportSeconds, uint64(lastExport)).Add(w)
		w.Flush()
	}
	return Write(t, "flows.ipfix", content)
}

// startsOf returns the start of each flow that dump selects, in order.
func startsOf(t *testing.T, args ...string) []string {
	t.Helper()
	args = append([]string{"dump", "--format", "csv", "--fields", "start", "--sort", "start"}, args...)
	return strings.Fields(run(t, probe, args...).out.String())[1:]
}

func TestSplitFollowsTheCalendarOfTheZone(t *testing.T) {
	t.Parallel()
	input := timedFile(t, false, flowsEvery(time.Date(2025, 10, 25, 0, 0, 0, 0, time.UTC), time.Hour, 200)...)
	for split, want := range map[string]string{
		"1d":  "20251024T220000Z 22, 20251025T220000Z 25, 20251026T230000Z 24,",
		"1w":  "20251019T220000Z 47, 20251026T230000Z 153,",
		"1mo": "20250930T220000Z 167, 20251031T230000Z 33,",
	} {
		dir := t.TempDir()
		run(t, probe, "convert", "--tz", "Europe/Berlin", "--split", split, "-o", filepath.Join(dir, "f.ipfix"), input)
		var got string
		for _, path := range Glob(t, dir, "*") {
			got += fmt.Sprint(strings.TrimSuffix(filepath.Base(path)[2:], ".ipfix"), " ", len(Dump(t, path)), ", ")
		}
		Contains(t, got, want)
	}
}

func TestARangeOfLocalTimesAcrossAChangeOfTheClocks(t *testing.T) {
	t.Parallel()
	// Each hour has a flow at 10 and at 40 minutes. The clocks go back at 01:00 UTC.
	input := timedFile(t, false, flowsEvery(time.Date(2025, 10, 25, 18, 10, 0, 0, time.UTC), 30*time.Minute, 24)...)
	for bounds, want := range map[string]int{
		"02:00 02:30": 1, "02:00 03:00": 4, "02:00+01:00 03:00": 2, "02:00+01:00 02:30": 1, "23:00 04:00": 12,
	} {
		from, to, _ := strings.Cut(bounds, " ")
		Equal(t, bounds, len(startsOf(t, "--tz=Europe/Berlin", "--from", from, "--to", to, input)), want)
	}
	run(t, probe, "dump", "--tz=Europe/Berlin", "--from", "02:00", input).
		says("--from 02:00 is ambiguous", "as 2025-10-26T02:00:00+02:00", "give 2025-10-26T02:00:00+01:00")
	run(t, probe, "dump", "--tz=Europe/Berlin", "--to", "2025-03-30T02:30", input).
		says("does not exist", "as 2025-03-30T03:00:00+02:00")
}

func TestOneBadTimeDoesNotDecideTheDay(t *testing.T) {
	t.Parallel()
	later, muchLater := marchNoon.Add(36*time.Hour), marchNoon.AddDate(0, 3, 0)
	for name, bad := range map[string]timedFlow{
		"a flow in 2106":          {year2106, year2106, later},
		"a start in 1970":         {year1970, marchNoon.Add(30 * time.Minute), later},
		"an export time in 2106":  {marchNoon, marchNoon, year2106},
		"a whole message in 2106": {year2106, year2106, year2106},
		"a message months ahead":  {muchLater, muchLater, muchLater},
	} {
		for _, withWindow := range []bool{false, true} {
			input := timedFile(t, withWindow, append(flowsEvery(marchNoon, time.Minute, 60), bad)...)
			Equal(t, name, len(startsOf(t, "--from", "12:10", "--to", "12:20", input)), 10)
		}
	}
	good := timedFile(t, true, flowsEvery(marchNoon, time.Minute, 60)...)
	future := timedFile(t, true, timedFlow{year2106, year2106, year2106})
	Equal(t, "with a last file in 2106", len(startsOf(t, "--from", "12:10", "--to", "12:20", good, future)), 10)
}

func TestNoTimeWindowHidesAFlowWithAFalseTime(t *testing.T) {
	t.Parallel()
	at := marchNoon.Add(5 * time.Hour)
	sameDay, daysBefore := flowsEvery(marchNoon, time.Minute, 3), flowsEvery(marchNoon.AddDate(0, 0, -3), time.Hour, 3)
	for name, flows := range map[string][]timedFlow{
		"alone in 2106":           {{year2106, year2106, at}},
		"in 1970":                 append(daysBefore, timedFlow{year1970, year1970, at}),
		"ending before it starts": append(sameDay, timedFlow{at, year1970, at}),
	} {
		released, converted := timedFile(t, true, flows...), temp(t, "converted.ipfix")
		run(t, probe, "convert", "-o", converted, released)
		for _, path := range []string{released, converted} {
			Equal(t, name, len(startsOf(t, "--from", "2025-03-28T16:00", "--to", "2025-03-28T18:00", path)), 1)
		}
	}
}

func TestFalseAndTrueTimesStayAsTheyAreInEveryFormat(t *testing.T) {
	t.Parallel()
	nextYear, in2061 := marchNoon.AddDate(1, 0, 0), marchNoon.AddDate(36, 0, 0)
	inputs := []string{
		timedFile(t, false, flowsEvery(nextYear, time.Minute, 2)...),
		timedFile(t, false,
			timedFlow{year2106, year2106, marchNoon}, timedFlow{nextYear, nextYear, marchNoon},
			timedFlow{in2061, in2061, marchNoon}, timedFlow{year1970, marchNoon, marchNoon}),
		timedFile(t, false, timedFlow{year1970, year1970, year1970}, timedFlow{year2106, year2106, year2106}),
	}
	want := startsOf(t, inputs...)
	Equal(t, "flows at the export time", strings.Count(strings.Join(want, " "), "2025-03-28T12:00"), 4)
	stored := func(paths ...string) []string {
		table := Table(Dump(t, paths...), "flowStartMilliseconds", "flowEndMilliseconds")
		return slices.Sorted(strings.SplitSeq(table, "\n"))
	}
	for _, name := range []string{"f.ipfix", "f.jsonl", "f.xdr"} {
		for _, split := range []string{"0", "1d"} {
			dir, again := t.TempDir(), temp(t, "again.ipfix")
			run(t, probe, append([]string{"convert", "--split", split, "-o", filepath.Join(dir, name)}, inputs...)...)
			outputs := Glob(t, dir, "*")
			run(t, probe, append([]string{"convert", "-o", again}, outputs...)...)
			EqualSlices(t, name+" split by "+split, startsOf(t, outputs...), want)
			EqualSlices(t, name+" converted again", startsOf(t, again), want)
			EqualSlices(t, name+": stored times", stored(outputs...), stored(inputs...))
		}
	}
}

func TestFalseTimesStayAsTheyAreInACollectorsFiles(t *testing.T) {
	t.Parallel()
	const url = "tcp://127.0.0.1:4739"
	host, dir, later := Host(t), t.TempDir(), marchNoon.Add(36*time.Hour)
	flows := append(flowsEvery(marchNoon, time.Minute, 60), timedFlow{year2106, year2106, later})
	input := timedFile(t, false, flows...)
	collector := command(t, probe, "collect", "--out-dir", dir, "--listen", url).start(host).await("listening")
	command(t, probe, "replay", "--export", url, input).start(host).wait(0)
	collector.await("sealed").stop()
	EqualSlices(t, "starts", startsOf(t, dir), startsOf(t, input))
	Equal(t, "on the implied day", len(startsOf(t, "--from", "12:10", "--to", "12:20", dir)), 10)
	Equal(t, "at the export time", len(startsOf(t, "--from", "2025-03-30", dir)), 1)
}

func TestDumpSaysWhichTimesAreEstimates(t *testing.T) {
	t.Parallel()
	input := timedFile(t, false, timedFlow{year2106, year2106, marchNoon})
	run(t, probe, "dump", input).says("2025-03-28", "time estimated")
	run(t, probe, "dump", "--fields", "start", input).says("2025-03-28", "are estimates")
	run(t, probe, "dump", "--format", "json", input).says("2106-02-07").neverSays("2025")
}

// connectionOf returns a packet for each second of one flow.
func connectionOf(start time.Time, seconds int) []Packet {
	return Spaced(start, time.Second, slices.Repeat(NewFlows(1), seconds)...)
}

func TestAStrayFrameChangesNeitherTheOtherRecordsNorTheFiles(t *testing.T) {
	t.Parallel()
	meter := func(packets []Packet) (p *process, files []string) {
		dir := t.TempDir()
		p = run(t, probe, "run", "-r", Write(t, "a.pcap", Pcap(packets)), "--out-dir", dir, "--rotate", "1m")
		for _, path := range FlowFiles(t, dir) {
			records := run(t, probe, "dump", "--format", "json", path, "src port 0").out.String()
			files = append(files, filepath.Base(path)+"\n"+records)
		}
		Equal(t, "packets", PacketsIn(Dump(t, FlowFiles(t, dir)...)), uint64(len(packets)))
		return p, files
	}
	packets := connectionOf(marchNoon, 200)
	p, want := meter(packets)
	p.neverSays("far from")
	for _, at := range []int{0, 22, 200} {
		for _, stamp := range []time.Time{year1970, marchNoon.AddDate(36, 0, 0)} {
			p, got := meter(slices.Insert(slices.Clone(packets), at, Packet{Time: stamp, Data: NewFlows(2)[1]}))
			p.says("far from those around it", fmt.Sprint("frame=", at+1))
			EqualSlices(t, fmt.Sprint("files with frame ", at, " in ", stamp.Year()), got, want)
		}
	}
}

func TestFlowsAfterALongGapKeepTheirTimes(t *testing.T) {
	t.Parallel()
	packets := slices.Concat(connectionOf(marchNoon, 20), connectionOf(marchNoon.AddDate(0, 3, 0), 20))
	path := temp(t, "flows.ipfix")
	run(t, probe, "run", "-r", Write(t, "a.pcap", Pcap(packets)), "-w", path).neverSays("far from")
	want := startsOf(t, path)
	Contains(t, strings.Join(want, " "), "2025-03-28T12:00:00", "2025-06-28T12:00:00")

	// A collector gets the messages without the head, and can go only by their export times.
	messages := Messages(t, string(Read(t, path)))
	EqualSlices(t, "without the head", startsOf(t, Write(t, "rest.ipfix", slices.Concat(messages[1:]...))), want)

	// Release a24f148 gave all these flows the export time of the first.
	for _, message := range messages {
		binary.BigEndian.PutUint32(message[4:], uint32(marchNoon.Unix()))
	}
	EqualSlices(t, "as released", startsOf(t, Write(t, "released.ipfix", slices.Concat(messages...))), want)
}
