package report_test

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/report"
	"flowprobe/internal/query/source"
	"flowprobe/internal/query/top"
)

// readInto meters frames, a second apart, into a file and passes its records to each.
func readInto(t *testing.T, each source.RecordFunc, frames ...[]byte) {
	path, _ := MeterFile(t, MeterConfig(), CaptureOf(time.Second, frames...), nil)
	inputs := fileset.Set{Source: &source.Source{}, Files: []string{path}}
	Must(t, inputs.Read(each))
}

// printed returns the report of a Top.
func printed(t *testing.T, top *report.Top) string {
	var text strings.Builder
	out := bufio.NewWriter(&text)
	defer top.Close()
	Must(t, top.Print(out))
	Must(t, out.Flush())
	return text.String()
}

func TestATableHasNotesAndFitsItsTerminal(t *testing.T) {
	for width, want := range map[int]string{
		0: `DATE        START (UTC)   SECONDS  PROTO  SOURCE       DESTINATION  PACKETS  OCTETS  NOTES
2009-02-13  23:31:30.000    0.000  tcp    192.0.2.1:1  192.0.2.2:2        1      40  S vlan 5 mpls 16,17
`,
		70: `START (UTC)   PROTO  SOURCE       DESTINATION  PACKETS  OCTETS  NOTES
2009-02-13
23:31:30.000  tcp    192.0.2.1:1  192.0.2.2:2        1      40
    S vlan 5 mpls 16,17
`} {
		var out strings.Builder
		dump, err := report.NewDump(&out, report.DumpConfig{Format: "table", Width: width})
		Must(t, err)
		readInto(t, dump.Write, Ether(VLAN(5), MPLS(16, 17), To4, TCP(1, 2, flow.SYN, 0)))
		Must(t, dump.Flush())
		Equal(t, "table", out.String(), want)
	}
}

func TestTopRanksByOctets(t *testing.T) {
	top, err := report.NewTop(report.TopConfig{Config: top.Config{Rows: 1}})
	Must(t, err)
	worker := top.NewWorker()
	take := func(r *ipfix.Record, viewOf view.Lazy) error {
		worker.Take(r, viewOf)
		return nil
	}
	readInto(t, take,
		Ether(To4, UDP(9999, 53), Payload(72)),
		Ether(To4, UDP(9998, 53), Payload(72)),
		Ether(To6, TCP(443, 9999, 0, 0), Payload(740)))
	words := strings.Join(strings.Fields(printed(t, top)), " ")
	Contains(t, words, "3 flows, 3 packets, 1,000 octets", "2001:db8::1 800 B 80.0% 1 1", "443/tcp 800 B")
	Contains(t, words, "SOURCE OF MOST FLOWS FLOWS SHARE OCTETS PACKETS 192.0.2.1 2 66.7% 200 B 2")
	if strings.Contains(words, "192.0.2.2") {
		t.Errorf("with one row, the report shows the second destination, 192.0.2.2: %s", words)
	}
}

func TestNoWidthLosesACellOrBreaksAnAddress(t *testing.T) {
	const src, dst = "2001:db8:1111:2222:3333:4444:5555:6666", "2001:db8:7777:8888:9999:aaaa:bbbb:cccc"
	zone := time.FixedZone("+01:00", 3600)
	for width := 60; width <= 180; width += 10 {
		var out strings.Builder
		dump, err := report.NewDump(&out, report.DumpConfig{Format: "table", Width: width, Zone: zone})
		Must(t, err)
		configs := []top.Config{ // they take turns
			{Rows: 5},
			{By: []string{"src", "dst"}},
			{By: []string{"src/24", "dst", "dport"}, Every: units.IntervalOf(time.Second)},
			{By: []string{"host"}, Show: []string{"distinct:dport", "min:start"}},
		}
		top, err := report.NewTop(report.TopConfig{Config: configs[width/10%len(configs)], Width: width})
		Must(t, err)
		worker := top.NewWorker()
		take := func(r *ipfix.Record, viewOf view.Lazy) error {
			worker.Take(r, viewOf)
			return dump.Write(r, viewOf)
		}
		deepStack := MPLS(slices.Repeat([]uint32{1000000}, 16)...)
		readInto(t, take, Ether(To4, UDP(1, 2)), Ether(deepStack, IP(src, dst), UDP(50000, 50001), Payload(1000)))
		Must(t, dump.Flush())
		Contains(t, out.String(),
			"2009-02-14", "00:31:31.000", "["+src+"]:50000", "["+dst+"]:50001", "1,048", "192.0.2.1:1")
		for line := range strings.Lines(out.String() + printed(t, top)) {
			AtMost(t, fmt.Sprintf("width of %q", line), utf8.RuneCountInString(line)-1, width)
		}
	}
}

// mixedFile writes a file with several batches of IPv4 and IPv6 flows, whose counts repeat, and returns its path.
func mixedFile(t *testing.T, biflow bool) string {
	var frames [][]byte
	for i := range 30000 {
		to := []Layer{To4, To6}[i/3%2]
		frames = append(frames, Ether(to, UDP(uint16(1000+i), 53), Payload(i*7%50)))
	}
	frames = append(frames, Conversation(Stack(), "192.0.2.200", "192.0.2.1", 50000, 80, 2)...)
	cfg := MeterConfig()
	cfg.Cache.Biflow = biflow
	path, _ := MeterFile(t, cfg, CaptureOf(time.Millisecond, frames...), nil)
	return path
}

// dumped returns what a Dump prints for the flows that match filterText, when it reads the file at path twice over.
func dumped(t *testing.T, path, filterText string, cfg report.DumpConfig, inParallel bool) string {
	var out strings.Builder
	dump, err := report.NewDump(&out, cfg)
	Must(t, err)
	f, err := filter.CompileForRecords(filterText)
	Must(t, err)
	inputs := fileset.Set{Source: &source.Source{Filter: f}, Files: []string{path, path}}
	if inParallel {
		err = inputs.ReadInParallel(view.All, dump.NewWorker)
	} else {
		err = inputs.Read(dump.Write)
	}
	if err != nil && !errors.Is(err, report.ErrEnough) {
		t.Errorf("read %s: %v", path, err)
	}
	Must(t, dump.Flush())
	return out.String()
}

func TestParallelWorkersPrintWhatOneWorkerDoes(t *testing.T) {
	path := mixedFile(t, false)
	for _, expr := range []string{
		"",
		"ip6 and src port > 20000",
		"not net 192.0.2.2/31 and not port != 80",
		"host 2001:db8::1 or octets < 30",
		"dst host 192.0.2.1 and tcp",
	} {
		cfg := report.DumpConfig{Format: "json", Options: true}
		want := dumped(t, path, expr, cfg, false)
		got := dumped(t, path, expr, cfg, true)
		Contains(t, want, "octetDeltaCount")
		EqualSlices(t, fmt.Sprintf("lines for %q", expr), strings.Split(got, "\n"), strings.Split(want, "\n"))
	}
	limited := dumped(t, path, "", report.DumpConfig{Format: "json", Rows: 20000}, true)
	Equal(t, "lines", strings.Count(limited, "\n"), 20000)
}

func TestSortingIsStableInMemoryAndWithTemporaryFiles(t *testing.T) {
	path := mixedFile(t, false)
	cfg := report.DumpConfig{Format: "csv", Fields: []string{"octets", "sport"}}
	want := strings.Fields(dumped(t, path, "", cfg, false))
	octets := func(line string) (n int) {
		_, _ = fmt.Sscanf(line, "%d,", &n)
		return n
	}
	slices.SortStableFunc(want[1:], func(a, b string) int { return octets(b) - octets(a) })
	cfg.Sort = "octets"
	for _, c := range []struct{ rows, memory int }{{0, 0}, {0, 100 << 10}, {7, 0}, {9000, 100 << 10}} {
		cfg.Rows = c.rows
		cfg.SortMemory = c.memory
		got := strings.Fields(dumped(t, path, "", cfg, true))
		lines := 1 + cmp.Or(c.rows, len(want)-1) // with the titles
		EqualSlices(t, fmt.Sprintf("lines with %+v", c), got, want[:lines])
	}
}

func TestBiflowsRankAsTheirDirectionsDo(t *testing.T) {
	ranking := func(biflow bool) string {
		cfg := top.Config{By: []string{"src", "dport", "flags"}, Every: units.IntervalOf(time.Second)}
		top, err := report.NewTop(report.TopConfig{Config: cfg, Format: "csv"})
		Must(t, err)
		inputs := fileset.Set{Source: &source.Source{}, Files: []string{mixedFile(t, biflow)}}
		Must(t, inputs.ReadInParallel(top.Parts(), top.NewWorker))
		return printed(t, top)
	}
	Equal(t, "rows", ranking(true), ranking(false))
}
