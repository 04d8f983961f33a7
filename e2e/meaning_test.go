package e2e_test

// This file tests what the records of firewalls, NATs and samplers mean, however they are stored.

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// exportNoon is the time from which the exports of this file count.
var exportNoon = time.Date(2026, 3, 10, 12, 0, 0, 0, time.UTC)

// v9Set returns a FlowSet in hex.
func v9Set(id int, content string) string {
	return fmt.Sprintf("%04x %04x %s ", id, 4+len(Hex(content)), content)
}

// v9Export returns a NetFlow v9 packet that is sent some seconds after exportNoon, by an exporter that booted then.
func v9Export(sourceID, seconds int, sets string) []byte {
	sent := exportNoon.Unix() + int64(seconds)
	return Hex(fmt.Sprintf("0009 0001 %08x %08x 00000000 %08x %s", 1000*seconds, sent, sourceID, sets))
}

// asaEvent returns an ASA's packet with one event of a connection that began at exportNoon.
func asaEvent(event, seconds, sent, received int) []byte {
	// The id, the addresses, the event, its time, the start, and the initiator's and responder's octets
	template := v9Set(0, "0100 0008 00940004 00080004 000c0004 00e90001 01430008 00980008 00e70004 00e80004")
	start := exportNoon.UnixMilli()
	return v9Export(0, seconds, template+v9Set(256, fmt.Sprintf("0000002a c000020a c6336414 %02x %016x %016x %08x %08x",
		event, start+1000*int64(seconds), start, sent, received)))
}

// samplerTable returns a packet of source id 6 that gives sampler 1 a rate, under the scope System.
func samplerTable(seconds, rate int) []byte {
	template := v9Set(1, "0101 0004 0008 00010004 00300002 00320004 0000")
	return v9Export(6, seconds, template+v9Set(257, fmt.Sprintf("cb007101 0001 %08x", rate)))
}

// sampledFlow returns a packet of source id 256, with a flow of 2 packets and 3,000 octets that has one more field.
func sampledFlow(seconds, fieldType, value int) []byte {
	template := v9Set(0, fmt.Sprintf("0100 0003 00020004 00010004 %04x0004", fieldType))
	return v9Export(256, seconds, template+v9Set(256, fmt.Sprintf("00000002 00000bb8 %08x", value)))
}

// Field types for sampledFlow.
const samplingIntervalType, samplerIDType, samplingTimeSpaceType = 34, 48, 308

// captureOfExports writes a capture of an exporter's packets, and returns its path.
func captureOfExports(t *testing.T, exporter string, packets ...[]byte) string {
	var frames [][]byte
	for _, p := range packets {
		frames = append(frames, Ether(IP(exporter, "203.0.113.9"), UDP(50000, 2055), Raw(0, 0, p...)))
	}
	return pcapOf(t, frames...)
}

// collectedApart has a collector store each packet in a file of its own, and returns the directory.
func collectedApart(t *testing.T, packets ...[]byte) string {
	dir := t.TempDir()
	p, addresses := collect(t, dir, udpAndTCP[:1])
	conn := Dial(t, "udp", addresses[0])
	count := func(pattern string) int { return len(Glob(t, dir, pattern)) }
	for i, packet := range packets {
		Send(t, conn, packet)
		Eventually(t, "the packet's file is sealed", func() bool {
			if count("udp*.ipfix") <= i {
				Must(t, p.Process.Signal(syscall.SIGHUP))
			}
			return count("udp*.ipfix") > i
		})
	}
	p.stop()
	return dir
}

// everyStorage returns paths that all hold the flows of the packets, by how they were stored.
func everyStorage(t *testing.T, packets ...[]byte) map[string]string {
	stored := map[string]string{
		"captured":  captureOfExports(t, "203.0.113.1", packets...),
		"collected": collectedApart(t, packets...),
		"split":     t.TempDir(),
		"replayed":  t.TempDir(),
	}
	for _, format := range []string{"ipfix", "jsonl", "xdr"} {
		for _, from := range []string{"captured", "collected"} {
			path := temp(t, "copy."+format)
			run(t, probe, "convert", "-o", path, stored[from])
			stored[from+" as "+format] = path
		}
	}
	stored["anonymized"] = temp(t, "anonymized.ipfix")
	run(t, probe, "convert", "-o", stored["anonymized"], "--anonymize", anonymizationKey(t), stored["captured"])
	run(t, probe, "convert", "-o", filepath.Join(stored["split"], "part.ipfix"), "--split", "1m", stored["collected"])
	p, addresses := collect(t, stored["replayed"], udpAndTCP[1:])
	run(t, probe, "replay", "--export", "tcp://"+addresses[0], stored["collected"])
	p.stop()
	return stored
}

func anonymizationKey(t *testing.T) string { return Write(t, "key", []byte(strings.Repeat("5a", 32))) }

// parquetOctets converts flows to Parquet, and returns the sum of the octets.
func parquetOctets(t *testing.T, args ...string) (sum uint64) {
	path := temp(t, "flows.parquet")
	run(t, probe, append([]string{"convert", "-o", path}, args...)...)
	rows, err := parquet.ReadFile[struct {
		Octets uint64 `parquet:"octets,optional"`
	}](path)
	Must(t, err)
	for _, row := range rows {
		sum += row.Octets
	}
	return sum
}

// totalOctets returns the octets that `probe top` counts.
func totalOctets(t *testing.T, args ...string) string {
	return strings.Split(topCSV(t, args...), ",")[2]
}

func TestAFirewallsConnectionCountsOnceHoweverItIsStored(t *testing.T) {
	t.Parallel()
	const from = "--from=2026-03-10T12:02:10"
	stored := everyStorage(t, asaEvent(5, 60, 3000, 50000), asaEvent(5, 120, 1000, 30000),
		asaEvent(5, 150, 500, 20000), asaEvent(2, 150, 4500, 100000))
	for name, path := range stored {
		Equal(t, name, totalOctets(t, path), "104500")
		Equal(t, name+", from a time", totalOctets(t, from, path), "20500")
		Equal(t, name+", without the updates", totalOctets(t, path, "octets > 60000"), "0")
		var minutes []string
		for row := range strings.FieldsSeq(topCSV(t, "--every", "1m", path)) {
			minutes = append(minutes, strings.Split(row, ",")[3])
		}
		EqualSlices(t, name+", by the minute", minutes, []string{"53000", "31000", "20500"})
	}
	dir := stored["collected"]
	Equal(t, "Parquet", parquetOctets(t, dir), 104500)
	Equal(t, "Parquet from a time", parquetOctets(t, from, dir), 20500)
	Equal(t, "the same, anonymized", parquetOctets(t, from, "--anonymize", anonymizationKey(t), dir), 20500)
	Equal(t, "notes of a total", strings.Count(shown(t, "dump", dir), "total"), 1)
}

func TestATeardownLongAfterItsUpdatesIsDroppedOrReported(t *testing.T) {
	t.Parallel()
	const hour, from = 3600, "--from=2026-03-10T15:00"
	old, teardown := asaEvent(5, 60, 3000, 0), asaEvent(2, 4*hour, 3500, 0)
	withUpdate := collectedApart(t, old, asaEvent(5, 4*hour, 500, 0), teardown)
	Equal(t, "with a later update", totalOctets(t, from, withUpdate), "500")
	run(t, probe, "top", from, collectedApart(t, old, teardown)).says("teardowns count in full", "connections=1")
}

func TestASystemsSamplerHoldsHoweverItIsStored(t *testing.T) {
	t.Parallel()
	stored := everyStorage(t, samplerTable(0, 500), sampledFlow(1, samplerIDType, 1))
	for name, path := range stored {
		Equal(t, name, totalOctets(t, "--scale", path), "1500000")
	}
	// The first file has flows under the old rate, and the second has the new rate in a domain without flows.
	before := captureOfExports(t, "203.0.113.1", samplerTable(0, 500), sampledFlow(1, samplerIDType, 1))
	after := captureOfExports(t, "203.0.113.1", samplerTable(2, 10), sampledFlow(3, samplerIDType, 1))
	other := captureOfExports(t, "203.0.113.2", sampledFlow(4, samplerIDType, 1))
	const system = `{"@scopes":1,"exportingProcessId":1,"samplingInterval":7}` + "\n"
	unnamed := Write(t, "sampled.jsonl", []byte(system+`{"@domain":8,"octetDeltaCount":100}`))
	unsampled := Write(t, "plain.jsonl", []byte(`{"@domain":9,"octetDeltaCount":1}`))
	inputs := []string{before, after, other, unnamed, unsampled}
	const want = "1533701" // 1,500,000 + 30,000 + 3,000 + 700 + 1
	Equal(t, "apart", totalOctets(t, append([]string{"--scale"}, inputs...)...), want)
	for _, format := range []string{"ipfix", "jsonl", "xdr"} {
		merged := temp(t, "merged."+format)
		run(t, probe, append([]string{"convert", "-o", merged}, inputs...)...)
		Equal(t, "merged as "+format, totalOctets(t, "--scale", merged), want)
	}
}

func TestAGivenSamplingRateOutranksTheRecords(t *testing.T) {
	t.Parallel()
	swapped := captureOfExports(t, "203.0.113.1", sampledFlow(0, samplingIntervalType, 0x64000000))
	byTime := captureOfExports(t, "203.0.113.2", sampledFlow(0, samplingTimeSpaceType, 900))
	both := temp(t, "both.ipfix")
	run(t, probe, "convert", "-o", both, swapped, byTime)
	for _, command := range []string{"top", "dump"} {
		run(t, probe, command, "--scale", both).says("implausible", "likely=100", "--sampling 203.0.113.1=100")
		run(t, probe, command, both).neverSays("implausible", "--sampling")
		run(t, probe, command, "--scale", "--sampling", "100", both).neverSays("WARN")
		run(t, probe, command, "--format", "json", "--sampling", "203.0.113.1=9", both).
			says("add --scale").neverSays("names an exporter")
		run(t, probe, command, "--scale", "--sampling", "edge=9", both).says("names an exporter", "exporter=edge")
	}
	run(t, probe, "dump", "--scale", both).says("records do not give", "--sampling 203.0.113.2=N")
	flags := []string{"--sampling", "100", "--sampling", "203.0.113.2=7"}
	Equal(t, "scaled", totalOctets(t, append(flags, "--scale", both)...), "321000")

	copies := []string{t.TempDir()}
	p, addresses := collect(t, copies[0], udpAndTCP[1:])
	run(t, probe, slices.Concat([]string{"replay", "--export", "tcp://" + addresses[0], both}, flags)...)
	p.stop()
	for _, format := range []string{"ipfix", "jsonl", "xdr"} {
		path := temp(t, "copy."+format)
		run(t, probe, slices.Concat([]string{"convert", "-o", path, both}, flags)...).neverSays("WARN")
		copies = append(copies, path)
	}
	for _, path := range copies {
		Equal(t, path, totalOctets(t, "--scale", path), "321000")
		Equal(t, path+", not scaled", totalOctets(t, path), "6000")
		run(t, probe, "dump", "--scale", path).neverSays("WARN")
	}
	Contains(t, singleSpaced(ipfixDump(t, copies[1])), "samplingInterval : 100", "samplingInterval : 7")

	for _, typed := range []string{"0", "-1", "1.5", "=5", "edge=", "4294967296"} {
		exits(t, 2, probe, "top", "--sampling="+typed, both).says("give N or EXPORTER=N")
	}
	exits(t, 2, probe, "top", "--sampling", "2001:db8::1=5", "--sampling", "2001:DB8:0::1=6", both).says("an earlier")
}

func TestTranslationsAndEventsAgreeWithTshark(t *testing.T) {
	t.Parallel()
	Tools(t, "tshark")
	type column struct{ file, ours, theirs string }
	const asa, event = "netflow9/cisco-asa.pcap", "cflow.firewall_event"
	columns := []column{
		{asa, "event", event},
		{"netflow9/paloalto-panos.pcap", "event", event},
		{"ipfix/barracuda.ipfix", "event", event},
		{"ipfix/mikrotik.ipfix", "nat.src", "cflow.post_natsource_ipv4_address"},
		{"ipfix/mikrotik.ipfix", "nat.dst", "cflow.post_natdestination_ipv4_address"},
	}
	for _, file := range []string{asa, "netflow9/fortigate-542.pcap", "ipfix/sonicwall.ipfix"} {
		columns = append(columns,
			column{file, "nat.src", "cflow.post_natsource_ipv4_address"},
			column{file, "nat.dst", "cflow.post_natdestination_ipv4_address"},
			column{file, "nat.sport", "cflow.post_naptsource_transport_port"},
			column{file, "nat.dport", "cflow.post_naptdestination_transport_port"},
		)
	}
	eventNames := map[string]string{"1": "created", "2": "deleted", "3": "denied", "5": "updated"}
	for _, c := range columns {
		path := Shared(t, "corpus/"+c.file)[0]
		csv := run(t, probe, "dump", "--format", "csv", "--fields", c.ours, path).out.String()
		ours := strings.Fields(strings.ReplaceAll(csv, `""`, ""))[1:]
		tshark := run(t, "tshark", "-r", path, "-d", "udp.port==1-65535,cflow", "-T", "fields", "-e", c.theirs)
		var theirs []string
		for value := range strings.FieldsSeq(strings.ReplaceAll(tshark.out.String(), ",", " ")) {
			switch {
			case value == "0" || value == "0.0.0.0": // an unused field
			case c.ours == "event":
				theirs = append(theirs, eventNames[value])
			default:
				theirs = append(theirs, value)
			}
		}
		AtLeast(t, "values of "+c.theirs, len(theirs), 1)
		EqualSlices(t, c.file+" "+c.ours, ours, theirs)
	}
}
