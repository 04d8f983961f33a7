package collector_test

// This file tests that a record means the same after it has been collected, replayed, converted or merged.

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"flowprobe/internal/capture/pcapfile"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/collector"
	"flowprobe/internal/exporter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/lab/faultdisk"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/packet"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/replay"
	"flowprobe/internal/query/source"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(m.Run())
}

// readAll calls each for the records of the files, and fails the test on unexpected damage.
func readAll(t *testing.T, paths []string, merge bool, each source.RecordFunc) {
	s := source.Source{Merge: merge, OnRecord: each, OnDamage: func(path string, err error) {
		// Two files of the corpus have faults in these templates.
		if !strings.Contains(err.Error(), "template 260") && !strings.Contains(err.Error(), "template 280") {
			t.Errorf("%s: %v", path, err)
		}
	}}
	for _, path := range paths {
		Must(t, s.Read(path))
	}
}

// meanings returns a sorted line for each flow: its view, and its fields as dump prints them.
func meanings(t *testing.T, paths ...string) (lines []string) {
	var json text.JSON
	var dater view.Dater
	readAll(t, paths, false, func(r *ipfix.Record, viewOf view.Lazy) error {
		if v := viewOf(); !r.Template.IsOptions() {
			// What may change: relative times become absolute, and in text a template's sampling rate becomes a field.
			fields := string(json.AppendRecord(nil, dater.Date(r, viewOf)))
			fields = strings.Replace(fields, `,"samplingProbability":0.001`, "", 1)
			has := v.Has &^ (view.HasRelativeStart | view.HasRelativeEnd | view.HasTemplateRate)
			lines = append(lines, fmt.Sprint(v.Tuple, v.Labels, v.Start.UnixMicro(), v.End.UnixMicro(), v.Duration,
				v.Packets, v.Octets, v.ReversePackets, v.ReverseOctets, v.Sampling, has, fields))
		}
		return nil
	})
	slices.Sort(lines)
	return lines
}

// step carries the records of some files into new files, and returns their paths.
type step func(t *testing.T, paths []string) []string

// converting returns a step that converts to the format of name, split by time unless split is 0.
func converting(name string, split time.Duration) step {
	return func(t *testing.T, paths []string) []string {
		path := filepath.Join(faultdisk.TempDir(t), name)
		cfg := convert.Config{Path: path, Format: convert.FormatOf(name), Split: units.IntervalOf(split)}
		c, err := convert.New(cfg)
		Must(t, err)
		readAll(t, paths, true, c.Write)
		Must(t, c.Close())
		return c.Files
	}
}

// inMemory configures a collector to write to a directory in memory, with checksums.
func inMemory(t *testing.T) func(*collector.Config) {
	return func(cfg *collector.Config) {
		cfg.Dir = faultdisk.TempDir(t)
		cfg.Head.Checksums = true
	}
}

// replaying is the step that replays the files to a collector over UDP.
func replaying(t *testing.T, paths []string) []string {
	c := start(t, inMemory(t))
	target, err := exporter.ParseTarget("udp://" + c.udp)
	Must(t, err)
	player, err := replay.New(t.Context(), []*exporter.Target{target}, replay.Pace{})
	Must(t, err)
	readAll(t, paths, true, player.Play)
	sent := player.Close()[0].Messages
	Eventually(t, "every message is taken", func() bool { return c.Stats.Messages.Load() == sent })
	c.stop()
	return Glob(t, c.dir, "*.ipfix")
}

// collecting is the step that sends each file's messages to a collector as they are, in up to six parts.
// The collector begins a new file after each part.
func collecting(t *testing.T, paths []string) []string {
	c := start(t, inMemory(t))
	var sent uint64
	for _, path := range paths {
		if format := convert.FormatOf(path); format == "jsonl" || format == "xdr" {
			path = converting("f.ipfix", 0)(t, []string{path})[0]
		}
		network, address := "udp", c.udp
		messages := datagramsOf(t, path)
		if messages == nil {
			network, address = "tcp", c.tcp
			messages = Messages(t, string(Read(t, path)))
		}
		conn := Dial(t, network, address)
		for part := range slices.Chunk(messages, len(messages)/6+1) {
			Send(t, conn, part...)
			sent += uint64(len(part))
			Eventually(t, "every message is taken", func() bool { return c.Stats.Messages.Load() == sent })
			Must(t, c.Reload())
		}
		Must(t, conn.Close())
	}
	c.stop()
	return Glob(t, c.dir, "*.ipfix")
}

// datagramsOf returns the UDP payloads of a capture, or nil for any other file.
func datagramsOf(t *testing.T, path string) (datagrams [][]byte) {
	if !strings.HasSuffix(path, ".pcap") {
		return nil
	}
	file := pcapfile.ReadStream(strings.NewReader(string(Read(t, path))))
	defer file.Close()
	decoder := packet.NewContentDecoder(0)
	frames := make([]packet.Frame, 1)
	for {
		n, err := file.Read(frames, true)
		if err != nil {
			return datagrams
		}
		if n > 0 {
			content, _ := decoder.Content(&frames[0])
			datagrams = append(datagrams, slices.Clone(content.Data[8:]))
		}
	}
}

// exports returns the paths of the test inputs: exports of real devices, and made-up edge cases.
func exports(t *testing.T) []string {
	if testing.Short() {
		return Shared(t, "corpus/*/router-*")
	}
	// Of two templates, only the second has a sampling rate.
	byTemplate := Write(t, "rates.ipfix", MessageOf(0, "0002 0014 0100 0001 00070002 0101 0001 000b0002"+
		"0003 0012 0102 0002 0001 00910002 00220002"+
		"0102 0008 0101 03e8  0100 0006 0035  0101 0006 0050"))
	isLeftOut := func(path string) bool { return strings.Contains(path, "stl-late") }
	cases := slices.DeleteFunc(Shared(t, "cases/files/*.ipfix"), isLeftOut)
	return slices.Concat(
		Shared(t, "corpus/ipfix/*.ipfix"),
		Shared(t, "corpus/netflow?/*.pcap"),
		Shared(t, "cases/exports/*.pcap"),
		cases,
		[]string{byTemplate},
	)
}

func TestARecordReadsTheSameAfterAnyTwoSteps(t *testing.T) {
	t.Parallel()
	steps := map[string]step{
		"collect": collecting, "replay": replaying, "split": converting("f.ipfix", time.Minute),
		"ipfix": converting("f.ipfix", 0), "jsonl": converting("f.jsonl", 0), "xdr": converting("f.xdr", 0),
	}
	var all sync.WaitGroup // the subtests mostly wait, so more run at once than there are cores
	room := make(chan struct{}, 64)
	for _, path := range exports(t) {
		all.Go(func() {
			room <- struct{}{}
			defer func() { <-room }()
			t.Run(filepath.Base(path), func(t *testing.T) {
				want := meanings(t, path)
				for first, apply := range steps {
					between := apply(t, []string{path})
					EqualSlices(t, first, meanings(t, between...), want)
					for second, apply := range steps {
						EqualSlices(t, first+", "+second, meanings(t, apply(t, between)...), want)
					}
				}
			})
		})
	}
	all.Wait()
}

func TestARecordReadsTheSameInAMergeWithAnyOtherSource(t *testing.T) {
	t.Parallel()
	paths := exports(t)
	alone := map[string][]string{}
	var all []string
	for _, path := range paths {
		alone[path] = meanings(t, path)
		all = append(all, alone[path]...)
	}
	slices.Sort(all)
	steps := map[string]step{
		"ipfix": converting("f.ipfix", 0), "jsonl": converting("f.jsonl", 0), "xdr": converting("f.xdr", 0),
		"replay": replaying,
	}
	for name, apply := range steps {
		EqualSlices(t, "all as "+name, meanings(t, apply(t, paths)...), all)
	}
	isLarge := func(path string) bool { return len(alone[path]) > 1000 }
	for _, a := range paths {
		for _, b := range paths {
			if isLarge(a) == isLarge(b) { // the merge of all files has covered the other pairs
				want := slices.Sorted(slices.Values(slices.Concat(alone[a], alone[b])))
				EqualSlices(t, a+" and "+b, meanings(t, converting("f.ipfix", 0)(t, []string{a, b})...), want)
			}
		}
	}
}
