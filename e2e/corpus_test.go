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

// corpusTable returns the flows that tshark finds in a capture.
func corpusTable(t *testing.T, capture string) string {
	rows := slices.Collect(strings.Lines(strings.ReplaceAll(string(Read(t, capture+".tsv")), "\t", " ")))[1:]
	slices.Sort(rows)
	return strings.Join(rows, "")
}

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
	for _, name := range []string{"mixed-big-example.pcap", "mixed-big-tls.pcap", "mpls-1-label.pcap", "mpls-vlan-mixed.pcap"} {
		flows, _ := meter(t, corpus(t, name))
		out := run(t, "tshark", "-r", flows, "-T", "fields", "-e", "cflow.packets", "-e", "_ws.malformed", "-e", "_ws.expert").out.String()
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
	for path, want := range map[string]string{
		corpus(t, "mpls-1-label.pcap"): "count: 1 semantic: 255-undefined ie: (70) mplsTopLabelStackSection 1 : (len: 3) 0x0001d1",
		demoPcap(t):                    "count: 2 semantic: 4-ordered ie: (70) mplsTopLabelStackSection 1 : (len: 3) 0x03e810 2 : (len: 3) 0x05dc51",
	} {
		flows, _ := meter(t, path)
		if got := strings.Join(strings.Fields(ipfixDump(t, flows)), " "); !strings.Contains(got, want) {
			t.Errorf("%s: no %q in\n%s", path, want, got)
		}
	}
}
