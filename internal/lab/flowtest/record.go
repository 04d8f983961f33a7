// Package flowtest makes flows, files and chains for tests, and reads them back. It also has stand-ins for the
// probe's peers: UDP and TCP collectors, and a time-stamp authority.
package flowtest

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/report"
	"flowprobe/internal/query/source"
)

// Epoch is when test traffic begins.
var Epoch = time.Date(2009, 2, 13, 23, 31, 30, 0, time.UTC)

// Record is one line of `dump --format json`: values by element name.
type Record map[string]json.RawMessage

// Get returns the values of the keys without their quotes, joined by spaces. It leaves out keys that r lacks.
func (r Record) Get(keys ...string) string {
	var values []string
	for _, key := range keys {
		if v, ok := r[key]; ok {
			values = append(values, strings.Trim(string(v), `"`))
		}
	}
	return strings.Join(values, " ")
}

// Number returns the value of a key, or 0 if it is missing or no unsigned integer.
func (r Record) Number(key string) (n uint64) {
	_ = json.Unmarshal(r[key], &n)
	return n
}

// ParseRecords reads JSON Lines.
func ParseRecords(t *testing.T, text string) (records []Record) {
	t.Helper()
	for line := range strings.Lines(text) {
		var r Record
		Must(t, json.Unmarshal([]byte(line), &r))
		records = append(records, r)
	}
	return records
}

// Dump reads the flow records of files and directories. Any damage fails the test.
func Dump(t *testing.T, paths ...string) []Record {
	t.Helper()
	return dump(t, false, paths)
}

// DumpAll is Dump with the options records too.
func DumpAll(t *testing.T, paths ...string) []Record {
	t.Helper()
	return dump(t, true, paths)
}

func dump(t *testing.T, options bool, paths []string) []Record {
	t.Helper()
	var out strings.Builder
	printer, err := report.NewDump(&out, report.DumpConfig{Format: "json", Options: options})
	Must(t, err)
	s := source.Source{
		OnRecord: printer.Write,
		OnDamage: func(path string, err error) { t.Errorf("%s: %v", path, err) },
	}
	listing, err := filereader.List(paths)
	Must(t, err)
	for _, path := range listing.Files {
		Must(t, s.Read(path))
	}
	Must(t, printer.Flush())
	return ParseRecords(t, out.String())
}

// Table returns a line for each record with the values of the keys, as Get gives them. The lines are sorted, and
// records that have none of the keys are left out.
func Table(records []Record, keys ...string) string {
	var lines []string
	for _, r := range records {
		if line := r.Get(keys...); line != "" {
			lines = append(lines, line)
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// Without deletes keys from the records, in place, and returns what is left as sorted lines for comparison.
func Without(records []Record, keys ...string) string {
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

// PacketsIn returns the sum of the records' packets in the forward direction.
func PacketsIn(records []Record) (sum uint64) {
	for _, r := range records {
		sum += r.Number("packetDeltaCount")
	}
	return sum
}

// ByTuple sums flow records by 5-tuple, and returns sorted lines in the form of the corpus's tables: source and
// destination address, protocol, source and destination port, packets and octets.
func ByTuple(records []Record) string {
	type totals struct{ packets, octets uint64 }
	sums := map[string]totals{}
	for _, r := range records {
		if r["packetDeltaCount"] == nil {
			continue
		}
		// Tools spell IPv6 addresses differently, so they are parsed and printed again.
		src := netip.MustParseAddr(r.Get("sourceIPv4Address", "sourceIPv6Address"))
		dst := netip.MustParseAddr(r.Get("destinationIPv4Address", "destinationIPv6Address"))
		transport := r.Get("protocolIdentifier", "sourceTransportPort", "destinationTransportPort")
		tuple := fmt.Sprint(src, " ", dst, " ", transport)
		sum := sums[tuple]
		sum.packets += r.Number("packetDeltaCount")
		sum.octets += r.Number("octetDeltaCount")
		sums[tuple] = sum
	}
	var rows []string
	for tuple, sum := range sums {
		rows = append(rows, fmt.Sprintln(tuple, sum.packets, sum.octets))
	}
	slices.Sort(rows)
	return strings.Join(rows, "")
}

// Messages splits a stream of whole IPFIX messages.
func Messages(t *testing.T, stream string) (all [][]byte) {
	for b := []byte(stream); len(b) > 0; {
		h, err := ipfix.ParseHeader(b)
		Must(t, err)
		all = append(all, b[:h.Length])
		b = b[h.Length:]
	}
	return all
}
