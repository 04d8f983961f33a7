// Package flowtest makes flows, files and chains for tests, and reads them back.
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

// Record is an object that `dump --format json` printed.
type Record map[string]json.RawMessage

// Get returns the values of the keys that r has, joined by spaces.
func (r Record) Get(keys ...string) string {
	var values []string
	for _, key := range keys {
		if v, ok := r[key]; ok {
			values = append(values, strings.Trim(string(v), `"`))
		}
	}
	return strings.Join(values, " ")
}

// Number returns the value of a key.
func (r Record) Number(key string) (n uint64) {
	_ = json.Unmarshal(r[key], &n) // a missing key counts as 0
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

// Dump reads the flow records of files and folders, which must be undamaged.
func Dump(t *testing.T, paths ...string) []Record {
	t.Helper()
	return dump(t, false, paths)
}

// DumpAll reads their options records too.
func DumpAll(t *testing.T, paths ...string) []Record {
	t.Helper()
	return dump(t, true, paths)
}

func dump(t *testing.T, options bool, paths []string) []Record {
	t.Helper()
	var out strings.Builder
	printer, err := report.NewDump(&out, report.DumpConfig{Format: "json", Options: options})
	Must(t, err)
	s := source.Source{OnRecord: printer.Write, OnDamage: func(path string, err error) { t.Errorf("%s: %v", path, err) }}
	listing, err := filereader.List(paths)
	Must(t, err)
	for _, path := range listing.Files {
		Must(t, s.Read(path))
	}
	Must(t, printer.Flush())
	return ParseRecords(t, out.String())
}

// Table returns a sorted line for each record, with the values of the keys.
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

// Without returns the records as sorted lines, less some keys.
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

// PacketsIn adds up the forward packets.
func PacketsIn(records []Record) (sum uint64) {
	for _, r := range records {
		sum += r.Number("packetDeltaCount")
	}
	return sum
}

// ByTuple sums records into the rows of a corpus table.
func ByTuple(records []Record) string {
	sums := map[string][2]uint64{}
	for _, r := range records {
		if r["packetDeltaCount"] == nil {
			continue
		}
		tuple := fmt.Sprint(netip.MustParseAddr(r.Get("sourceIPv4Address", "sourceIPv6Address")), " ",
			netip.MustParseAddr(r.Get("destinationIPv4Address", "destinationIPv6Address")), " ",
			r.Get("protocolIdentifier", "sourceTransportPort", "destinationTransportPort"))
		sums[tuple] = [2]uint64{sums[tuple][0] + r.Number("packetDeltaCount"), sums[tuple][1] + r.Number("octetDeltaCount")}
	}
	var rows []string
	for tuple, sum := range sums {
		rows = append(rows, fmt.Sprintln(tuple, sum[0], sum[1]))
	}
	slices.Sort(rows)
	return strings.Join(rows, "")
}

// Messages splits a stream.
func Messages(t *testing.T, stream string) (all [][]byte) {
	for b := []byte(stream); len(b) > 0; {
		h, err := ipfix.ParseHeader(b)
		Must(t, err)
		all, b = append(all, b[:h.Length]), b[h.Length:]
	}
	return all
}
