package main

// This file has `bench lists`, which compares a filter on a million values with a filter on one.

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"strconv"

	"flowprobe/internal/ipfix"
)

const (
	listLength = 1_000_000
	soughtName = "site4321.example.com"
)

// listKind is a list whose first value is sought, and whose others are in no flow.
type listKind struct {
	name, word, sought string
	other              func(r *rand.Rand) string
}

// listKinds are scattered over the address space, except "nearby", which lies among the flows' own clients.
var listKinds = []listKind{
	{"addresses", "host", soughtHost, func(r *rand.Rand) string { return unusedIPv4(r).String() }},
	{"prefixes", "net", soughtHost, func(r *rand.Rand) string {
		return netip.PrefixFrom(unusedIPv4(r), 20+r.IntN(13)).Masked().String()
	}},
	{"nearby", "host", soughtHost, func(r *rand.Rand) string {
		return fmt.Sprintf("10.%d.%d.%d", 1+r.IntN(255), r.IntN(256), r.IntN(256))
	}},
	{"mixed", "host", soughtHost, func(r *rand.Rand) string {
		if r.IntN(2) == 0 {
			return unusedIPv4(r).String()
		}
		return fmt.Sprintf("2001:db8:%x:%x::%x", 2+r.IntN(65000), r.IntN(65536), r.IntN(65536))
	}},
	{"names", "name", soughtName, func(r *rand.Rand) string { return fmt.Sprintf("host%x.example.net", r.Uint32()) }},
}

// unusedIPv4 returns an address from 101.0.0.0 on, where hourOfFlows has none.
func unusedIPv4(r *rand.Rand) netip.Addr {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], 101<<24+r.Uint32N(123<<24))
	return netip.AddrFrom4(b)
}

func (k listKind) write(path string) error {
	r := rand.New(rand.NewPCG(1, 1))
	lines := []byte(k.sought + "\n")
	for range listLength - 1 {
		lines = append(append(lines, k.other(r)...), '\n')
	}
	return os.WriteFile(path, lines, 0o600)
}

// writeNamedFlows writes flows to 100,000 HTTP hosts, of which a few have most.
func writeNamedFlows(path string, flows int) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(f, 1<<20)
	w := ipfix.NewWriter(1, ipfix.MaxMessage, func(m []byte) { _, _ = out.Write(m) }) // Flush has any error
	sites := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.05, 10, 99_999)
	record := ipfix.NewBuilder(256, 0).Unsigned(ipfix.SourceIPv4Address, 10<<24).
		Unsigned(ipfix.DestinationIPv4Address, 100<<24).Unsigned(ipfix.ProtocolIdentifier, 6).
		Unsigned(ipfix.SourceTransportPort, 32768).Unsigned(ipfix.DestinationTransportPort, 80).
		Unsigned(ipfix.PacketDeltaCount, 1).Unsigned(ipfix.OctetDeltaCount, 100)
	fixed := len(record.Data)
	record.Variable(ipfix.HttpRequestHost, nil)
	var name []byte
	for range flows {
		name = append(strconv.AppendUint(append(name[:0], "www.site"...), sites.Uint64(), 10), ".example.com"...)
		record.Data = ipfix.AppendVariable(record.Data[:fixed], name)
		record.Add(w)
	}
	w.Flush()
	return cmp.Or(out.Flush(), f.Close())
}

// benchLists times whole commands, the loading of the list included. Both filters of a row must give the same totals.
func benchLists(s *settings) error {
	flows := int(50e6 * s.scale)
	plain, named, list := s.path("flows.ipfix"), s.path("named.ipfix"), s.path("list.txt")
	if _, err := s.meterInto(plain, hourOfFlows(flows)); err != nil {
		return err
	}
	if s.wants("names") {
		if err := writeNamedFlows(named, flows/2); err != nil {
			return err
		}
	}
	heading("A million", "Flows", "Wall s", "CPU s", "Peak MB", "One value: wall s", "CPU s", "Wall ratio", "CPU ratio")
	for _, k := range listKinds {
		if !s.wants(k.name) {
			continue
		}
		path, count := plain, flows
		if k.word == "name" {
			path, count = named, flows/2
		}
		many := []string{s.probe, "top", "--format", "json", path, k.word, "in", "@" + list}
		one := []string{s.probe, "top", "--format", "json", path, k.word, k.sought}
		if err := cmp.Or(k.write(list), sameAnswer(many, one)); err != nil {
			return err
		}
		samples, err := s.inTurns(many, one)
		if err != nil {
			return err
		}
		cpuOf := func(s sample) float64 { return s.cpu }
		manyWall, oneWall := spreadOf(samples[0], wall), spreadOf(samples[1], wall)
		manyCPU, oneCPU := spreadOf(samples[0], cpuOf).median, spreadOf(samples[1], cpuOf).median
		fmt.Printf("| %s | %d | %v | %.2f | %.0f | %v | %.2f | %.2f× | %.2f× |\n", k.name, count, manyWall, manyCPU,
			spreadOf(samples[0], peak).median, oneWall, oneCPU, manyWall.median/oneWall.median, manyCPU/oneCPU)
	}
	return nil
}

// sameAnswer returns an error unless two commands print the same totals, of at least one flow.
func sameAnswer(a, b []string) error {
	first, firstErr := execute(a[0], a[1:]...)
	second, secondErr := execute(b[0], b[1:]...)
	if err := cmp.Or(firstErr, secondErr); err != nil {
		return err
	}
	if first.output != second.output || figure(first.output, `"flows":`) == 0 {
		return fmt.Errorf("the totals differ, or are of no flow:\n%s\n%s", first.output, second.output)
	}
	return nil
}
