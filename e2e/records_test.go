package e2e_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
)

// dump returns the records that `probe dump` prints with args. Unlike flowtest.Dump, it goes through the binary.
func dump(t *testing.T, args ...string) []Record {
	t.Helper()
	return ParseRecords(t, run(t, probe, append([]string{"dump", "--format", "json"}, args...)...).out.String())
}

// pcapOf writes a capture file whose frames are a millisecond apart, and returns its path.
func pcapOf(t *testing.T, frames ...[]byte) string {
	return Write(t, "in.pcap", traffic.Pcap(traffic.Spaced(Epoch, time.Millisecond, frames...)))
}

// demoPcap writes a capture file of 370 frames, 368 of which make 8 flows, and returns its path.
func demoPcap(t *testing.T) string { return Write(t, "demo.pcap", traffic.Pcap(traffic.Demo(Epoch))) }

// meter runs the probe on a capture with further flags. It returns the signed flow file and the probe, which has ended.
func meter(t *testing.T, capture string, flags ...string) (flows string, p *process) {
	t.Helper()
	flows = temp(t, "flows.ipfix")
	return flows, run(t, probe, append([]string{"run", "-r", capture, "-w", flows}, flags...)...)
}

// flowsOf returns the flow records that the probe makes of a capture.
func flowsOf(t *testing.T, capture string, flags ...string) []Record {
	t.Helper()
	flows, _ := meter(t, capture, flags...)
	return Dump(t, flows)
}

// ipfixDump returns what libfixbuf's ipfixDump prints for a file. Any warning of that program fails the test.
func ipfixDump(t *testing.T, path string, flags ...string) string {
	t.Helper()
	p := run(t, "ipfixDump", append(flags, "--hexdump=64", "-i", path)...)
	Equal(t, "ipfixDump's warnings", p.err.String(), "")
	return p.out.String()
}

// foreignRecords reads a file with ipfixDump instead of our reader, and returns the top-level fields of each record,
// options records included. The values are ipfixDump's text, and need not be JSON.
func foreignRecords(t *testing.T, path string) (records []Record) {
	t.Helper()
	for line := range strings.Lines(ipfixDump(t, path, "--data")) {
		if strings.HasPrefix(line, "--- data record") {
			records = append(records, Record{})
		} else if name, value, ok := strings.Cut(line, " : "); ok && strings.HasPrefix(line, "\t(") {
			words := strings.Fields(name)
			records[len(records)-1][words[len(words)-1]] = json.RawMessage(strings.TrimSpace(value))
		}
	}
	return records
}
