package collector_test

// This file holds the rule that a record reads the same wherever it is taken.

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

func readAll(t *testing.T, paths []string, merge bool, each source.RecordFunc) {
	s := source.Source{Merge: merge, OnRecord: each, OnDamage: func(path string, err error) {
		if !strings.Contains(err.Error(), "template 260") && !strings.Contains(err.Error(), "template 280") { // two files of the corpus have such faults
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
			fields := string(json.AppendRecord(nil, dater.Date(r, viewOf))) // in text, a template's rate joins them
			lines = append(lines, fmt.Sprint(v.Tuple, v.Labels, v.Start.UnixMicro(), v.End.UnixMicro(), v.Duration, v.Packets, v.Octets, v.ReversePackets, v.ReverseOctets,
				v.Sampling, v.Has&^(view.HasRelativeStart|view.HasRelativeEnd|view.HasTemplateRate), strings.Replace(fields, `,"samplingProbability":0.001`, "", 1)))
		}
		return nil
	})
	slices.Sort(lines)
	return lines
}

func sameMeanings(t *testing.T, what string, got, want []string) {
	t.Helper()
	Equal(t, what+": flows", len(got), len(want))
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Fatalf("%s:\n got %s\nwant %s", what, got[i], want[i])
		}
	}
}

// step takes the records of some files into others.
type step func(t *testing.T, paths []string) []string

func converting(name string, split time.Duration) step {
	return func(t *testing.T, paths []string) []string {
		c, err := convert.New(convert.Config{Path: filepath.Join(faultdisk.TempDir(t), name), Format: convert.FormatOf(name), Split: split})
		Must(t, err)
		readAll(t, paths, true, c.Write)
		Must(t, c.Close())
		return c.Files
	}
}

func inMemory(t *testing.T) func(*collector.Config) {
	return func(cfg *collector.Config) { cfg.Dir, cfg.Head.Checksums = faultdisk.TempDir(t), true }
}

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

// collecting sends each file's messages as they are, and rotates five times on the way.
func collecting(t *testing.T, paths []string) []string {
	c := start(t, inMemory(t))
	var sent uint64
	for _, path := range paths {
		if format := convert.FormatOf(path); format == "jsonl" || format == "xdr" {
			path = converting("f.ipfix", 0)(t, []string{path})[0]
		}
		network, address, messages := "udp", c.udp, datagramsOf(t, path)
		if messages == nil {
			network, address, messages = "tcp", c.tcp, Messages(t, string(Read(t, path)))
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

func datagramsOf(t *testing.T, path string) (datagrams [][]byte) {
	if !strings.HasSuffix(path, ".pcap") {
		return nil
	}
	file, decoder := pcapfile.ReadStream(strings.NewReader(string(Read(t, path)))), packet.NewContentDecoder(0)
	defer file.Close()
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

func exports(t *testing.T) []string {
	if testing.Short() {
		return Shared(t, "corpus/*/router-*")
	}
	byTemplate := Write(t, "rates.ipfix", MessageOf(0, "0002 0014 0100 0001 00070002 0101 0001 000b0002  0003 0012 0102 0002 0001 00910002 00220002"+
		"0102 0008 0101 03e8  0100 0006 0035  0101 0006 0050"))
	cases := slices.DeleteFunc(Shared(t, "cases/files/*.ipfix"), func(path string) bool { return strings.Contains(path, "stl-late") })
	return slices.Concat(Shared(t, "corpus/ipfix/*.ipfix"), Shared(t, "corpus/netflow?/*.pcap"), Shared(t, "cases/exports/*.pcap"), cases, []string{byTemplate})
}

func TestARecordReadsTheSameAfterAnyTwoSteps(t *testing.T) {
	t.Parallel()
	steps := map[string]step{
		"collect": collecting, "replay": replaying, "split": converting("f.ipfix", time.Minute),
		"ipfix": converting("f.ipfix", 0), "jsonl": converting("f.jsonl", 0), "xdr": converting("f.xdr", 0),
	}
	var all sync.WaitGroup // they mostly wait, so more run at once than there are cores
	room := make(chan struct{}, 64)
	for _, path := range exports(t) {
		all.Go(func() {
			room <- struct{}{}
			defer func() { <-room }()
			t.Run(filepath.Base(path), func(t *testing.T) {
				want := meanings(t, path)
				for first, take := range steps {
					between := take(t, []string{path})
					sameMeanings(t, first, meanings(t, between...), want)
					for second, take := range steps {
						sameMeanings(t, first+", "+second, meanings(t, take(t, between)...), want)
					}
				}
			})
		})
	}
	all.Wait()
}

func TestARecordReadsTheSameInAMergeWithAnyOtherSource(t *testing.T) {
	t.Parallel()
	paths, alone := exports(t), map[string][]string{}
	var all []string
	for _, path := range paths {
		alone[path] = meanings(t, path)
		all = append(all, alone[path]...)
	}
	slices.Sort(all)
	for name, take := range map[string]step{"ipfix": converting("f.ipfix", 0), "jsonl": converting("f.jsonl", 0), "xdr": converting("f.xdr", 0), "replay": replaying} {
		sameMeanings(t, "all as "+name, meanings(t, take(t, paths)...), all)
	}
	isLarge := func(path string) bool { return len(alone[path]) > 1000 }
	for _, a := range paths {
		for _, b := range paths {
			if isLarge(a) == isLarge(b) { // the merge of all has the others
				want := slices.Sorted(slices.Values(slices.Concat(alone[a], alone[b])))
				sameMeanings(t, a+" and "+b, meanings(t, converting("f.ipfix", 0)(t, []string{a, b})...), want)
			}
		}
	}
}
