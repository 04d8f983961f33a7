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

func dump(t *testing.T, args ...string) []Record {
	t.Helper()
	return ParseRecords(t, run(t, probe, append([]string{"dump", "--format", "json"}, args...)...).out.String())
}

// pcapOf stores frames that are a millisecond apart as a capture.
func pcapOf(t *testing.T, frames ...[]byte) string {
	return Write(t, "in.pcap", traffic.Pcap(traffic.Spaced(Epoch, time.Millisecond, frames...)))
}

func demoPcap(t *testing.T) string { return Write(t, "demo.pcap", traffic.Pcap(traffic.Demo(Epoch))) }

// meter turns a capture into a signed flow file.
func meter(t *testing.T, capture string, flags ...string) (flows string, p *process) {
	t.Helper()
	flows = temp(t, "flows.ipfix")
	return flows, run(t, probe, append([]string{"run", "-r", capture, "-w", flows}, flags...)...)
}

func flowsOf(t *testing.T, capture string, flags ...string) []Record {
	t.Helper()
	flows, _ := meter(t, capture, flags...)
	return Dump(t, flows)
}

// ipfixDump reads a file with libfixbuf, which must have nothing to warn of.
func ipfixDump(t *testing.T, path string, flags ...string) string {
	t.Helper()
	p := run(t, "ipfixDump", append(flags, "--hexdump=64", "-i", path)...)
	Equal(t, "ipfixDump's warnings", p.err.String(), "")
	return p.out.String()
}

// foreignRecords returns the top-level fields of each record as ipfixDump shows them.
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
