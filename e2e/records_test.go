package e2e_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
)

var epoch = time.Date(2009, 2, 13, 23, 31, 30, 0, time.UTC)

// record is an object that `dump --format json` printed.
type record map[string]json.RawMessage

// get returns the values of the keys that r has, joined by spaces.
func (r record) get(keys ...string) string {
	var values []string
	for _, key := range keys {
		if v, ok := r[key]; ok {
			values = append(values, strings.Trim(string(v), `"`))
		}
	}
	return strings.Join(values, " ")
}

func (r record) number(key string) (n uint64) {
	_ = json.Unmarshal(r[key], &n) // a missing key counts as 0
	return n
}

func parseRecords(t *testing.T, text string) (records []record) {
	t.Helper()
	for line := range strings.Lines(text) {
		var r record
		Must(t, json.Unmarshal([]byte(line), &r))
		records = append(records, r)
	}
	return records
}

func dump(t *testing.T, args ...string) []record {
	t.Helper()
	return parseRecords(t, run(t, probe, append([]string{"dump", "--format", "json"}, args...)...).out.String())
}

// table returns a sorted line for each record, with the values of the keys.
func table(records []record, keys ...string) string {
	var lines []string
	for _, r := range records {
		if line := r.get(keys...); line != "" {
			lines = append(lines, line)
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// without returns the records as sorted lines, less some keys.
func without(records []record, keys ...string) string {
	var lines []string
	for _, r := range records {
		for _, key := range keys {
			delete(r, key)
		}
		lines = append(lines, fmt.Sprintf("%s", r))
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

func packetsIn(records []record) (sum uint64) {
	for _, r := range records {
		sum += r.number("packetDeltaCount")
	}
	return sum
}

// pcapOf stores frames that are a millisecond apart as a capture.
func pcapOf(t *testing.T, frames ...[]byte) string {
	return Write(t, "in.pcap", traffic.Pcap(traffic.Spaced(epoch, time.Millisecond, frames...)))
}

func demoPcap(t *testing.T) string { return Write(t, "demo.pcap", traffic.Pcap(traffic.Demo(epoch))) }

// meter turns a capture into a signed flow file.
func meter(t *testing.T, capture string, flags ...string) (flows string, p *process) {
	t.Helper()
	flows = temp(t, "flows.ipfix")
	return flows, run(t, probe, append([]string{"run", "-r", capture, "-w", flows}, flags...)...)
}

func flowsOf(t *testing.T, capture string, flags ...string) []record {
	t.Helper()
	flows, _ := meter(t, capture, flags...)
	return dump(t, flows)
}

// ipfixDump reads a file with libfixbuf, which must have nothing to warn of.
func ipfixDump(t *testing.T, path string, flags ...string) string {
	t.Helper()
	p := run(t, "ipfixDump", append(flags, "--hexdump=64", "-i", path)...)
	Equal(t, "ipfixDump's warnings", p.err.String(), "")
	return p.out.String()
}

// foreignRecords returns the top-level fields of each record as ipfixDump shows them.
func foreignRecords(t *testing.T, path string) (records []record) {
	t.Helper()
	for line := range strings.Lines(ipfixDump(t, path, "--data")) {
		if strings.HasPrefix(line, "--- data record") {
			records = append(records, record{})
		} else if name, value, ok := strings.Cut(line, " : "); ok && strings.HasPrefix(line, "\t(") {
			words := strings.Fields(name)
			records[len(records)-1][words[len(words)-1]] = json.RawMessage(strings.TrimSpace(value))
		}
	}
	return records
}
