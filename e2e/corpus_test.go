package e2e_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// corpusTable returns the table that lies beside a capture of the corpus, with what tshark finds in it. The lines are
// sorted and the header is left out, so a table of flows has the form of ByTuple.
func corpusTable(t *testing.T, capture string) string {
	table := strings.ReplaceAll(string(Read(t, capture+".tsv")), "\t", " ")
	rows := slices.Collect(strings.Lines(table))[1:]
	slices.Sort(rows)
	return strings.Join(rows, "")
}

// corpus returns the path of a public capture, or skips the test.
func corpus(t *testing.T, name string) string { return Shared(t, "corpus/pcap/"+name)[0] }

func TestPublicCapturesGiveTsharksFlows(t *testing.T) {
	t.Parallel()
	for _, tsv := range slices.Concat(Shared(t, "corpus/pcap/*.tsv"), Shared(t, "corpus/headers/*.tsv")) {
		capture := strings.TrimSuffix(tsv, ".tsv")
		t.Run(filepath.Base(capture), func(t *testing.T) {
			flows, _ := meter(t, capture)
			Equal(t, "flows by our reader", ByTuple(Dump(t, flows)), corpusTable(t, capture))
			Equal(t, "flows by ipfixDump", ByTuple(foreignRecords(t, flows)), corpusTable(t, capture))
		})
	}
}

func TestTsharkReadsOurFiles(t *testing.T) {
	t.Parallel()
	for _, name := range []string{
		"mixed-big-example.pcap", "mixed-big-tls.pcap", "mpls-1-label.pcap", "mpls-vlan-mixed.pcap",
	} {
		flows, _ := meter(t, corpus(t, name))
		out := run(t, "tshark", "-r", flows, "-T", "fields",
			"-e", "cflow.packets", "-e", "_ws.malformed", "-e", "_ws.expert").out.String()
		var packets uint64
		for _, field := range strings.Fields(strings.ReplaceAll(out, ",", " ")) {
			var n uint64
			if _, err := fmt.Sscan(field, &n); err != nil {
				t.Fatalf("%s: tshark complains: %.500s", name, out)
			}
			packets += n
		}
		Equal(t, name+" packets", packets, PacketsIn(Dump(t, flows)))
	}
}

func TestIpfixDumpShowsLabelLists(t *testing.T) {
	t.Parallel()
	const element = " ie: (70) mplsTopLabelStackSection "
	for path, want := range map[string]string{
		corpus(t, "mpls-1-label.pcap"): "count: 1 semantic: 255-undefined" + element + "1 : (len: 3) 0x0001d1",

		demoPcap(t): "count: 2 semantic: 4-ordered" + element + "1 : (len: 3) 0x03e810 2 : (len: 3) 0x05dc51",
	} {
		flows, _ := meter(t, path)
		Contains(t, singleSpaced(ipfixDump(t, flows)), want)
	}
}
