package e2e_test

// These tests ask `probe top` about hosts, further columns, local intervals and the 95th percentile.

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

var topNoon = time.Date(2026, 3, 28, 12, 0, 0, 0, time.UTC)

// intervalFlow returns a line of JSON for a flow of one packet. members are further keys with their values.
func intervalFlow(start time.Time, length time.Duration, octets int, members ...string) string {
	const layout = "2006-01-02T15:04:05"
	own := fmt.Sprintf(`"flowStartSeconds":%q,"flowEndSeconds":%q,"packetDeltaCount":1,"octetDeltaCount":%d`,
		start.UTC().Format(layout), start.Add(length).UTC().Format(layout), octets)
	return "{" + strings.Join(append([]string{own}, members...), ",") + "}\n"
}

func flowLines(t *testing.T, lines ...string) string {
	return Write(t, "flows.jsonl", []byte(strings.Join(lines, "")))
}

// requestAndStream returns a capture of one request of 48 octets, and of 40 replies of 100 octets over 200 seconds.
func requestAndStream(t *testing.T) string {
	request := Ether(IP("10.0.0.1", "10.0.0.2"), UDP(40000, 5004), Payload(20))
	reply := Ether(IP("10.0.0.2", "10.0.0.1"), UDP(5004, 40000), Payload(72))
	return Write(t, "stream.pcap", Pcap(slices.Concat(Spaced(topNoon, 0, request),
		Spaced(topNoon.Add(time.Second), 5*time.Second, slices.Repeat([][]byte{reply}, 40)...))))
}

func TestADirectionWithoutPacketsIsNoFlow(t *testing.T) {
	t.Parallel()
	capture := requestAndStream(t)
	plain, _ := meter(t, capture)
	paired, _ := meter(t, capture, "--biflow")
	for _, flows := range []string{plain, paired} {
		Equal(t, "sources", topCSV(t, "--by", "src", flows), "10.0.0.2,4,40,4000 10.0.0.1,1,1,48")
		Equal(t, "one direction", topCSV(t, flows, "src host 10.0.0.1"), "1,1,48")
		Equal(t, "intervals", topCSV(t, "--by", "src", "--every", "1h", flows),
			"2026-03-28T12:00:00Z,10.0.0.2,4,40,4000 2026-03-28T12:00:00Z,10.0.0.1,1,1,48")
		Equal(t, "the least TTL", topCSV(t, "--by", "src", "--show", "min:minimumTTL", flows),
			"10.0.0.2,4,40,4000,64 10.0.0.1,1,1,48,64")
		Contains(t, shown(t, "top", flows), "10.0.0.1 48 B 1.2% 1 1 ")
	}
}

func TestHostsPairsAndServices(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, Write(t, "t.pcap", CaptureOf(time.Millisecond,
		Ether(IP("10.0.0.1", "10.0.0.2"), UDP(2000, 8080), Payload(72)),
		Ether(IP("10.0.0.2", "10.0.0.1"), UDP(8080, 2000), Payload(972)),
		Ether(IP("10.0.0.1", "192.0.2.1"), UDP(2000, 53), Payload(2)))), "--biflow")
	run(t, probe, "top", "--by", "host", "--format", "csv", flows).says("host,flows,packets,octets,sent,received\n")
	Equal(t, "hosts", topCSV(t, "--by", "host", flows),
		"10.0.0.1,2,3,1130,130,1000 10.0.0.2,1,2,1100,1000,100 192.0.2.1,1,1,30,0,30")
	Equal(t, "both ends in one row", topCSV(t, "--by", "host/24", flows),
		"10.0.0.0/24,2,3,1130,1130,1100 192.0.2.0/24,1,1,30,0,30")
	Equal(t, "by what was sent", topCSV(t, "--by", "host,service", "--sort", "sent", "-n", "1", flows),
		"10.0.0.2,udp/8080,1,2,1100,1000,100")
	Equal(t, "pairs", topCSV(t, "--by", "pair", flows), "10.0.0.1 10.0.0.2,1,2,1100 10.0.0.1 192.0.2.1,1,1,30")
	Contains(t, shown(t, "top", flows), "SERVER PORT OCTETS SHARE PACKETS FLOWS 8080/udp 1.1 kB")
}

func TestHostsAndDistinctValuesMatchTshark(t *testing.T) {
	t.Parallel()
	capture := Write(t, "office.pcap", Pcap(officeTraffic()))
	sent, received, ports := map[string]int{}, map[string]int{}, map[string]map[string]bool{}
	fields := strings.Fields("-T fields -e ip.src -e ip.dst -e ip.len -e tcp.dstport -e udp.dstport")
	for line := range strings.Lines(run(t, "tshark", append(fields, "-r", capture)...).out.String()) {
		var src, dst, port string
		var length int
		_, err := fmt.Sscan(line, &src, &dst, &length, &port)
		Must(t, err)
		sent[src], received[dst] = sent[src]+length, received[dst]+length
		for _, host := range []string{src, dst} {
			if ports[host] == nil {
				ports[host] = map[string]bool{}
			}
			ports[host][port] = true
		}
	}
	flows, _ := meter(t, capture, "--biflow")
	rows := strings.Fields(topCSV(t, "--by", "host", "--show", "distinct:dport", flows))
	Equal(t, "hosts", len(rows), len(ports))
	for _, row := range rows {
		cells := strings.Split(row, ",")
		host := cells[0]
		Equal(t, host, strings.Join(cells[4:], " "), fmt.Sprint(sent[host], received[host], len(ports[host])))
	}
}

func TestTheLeftOutAddressOfAnAggregateIsExplained(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, twoFloods(t), "--max-new-flows", "100")
	const words = "0.0.0.0 or :: stands for many hosts"
	run(t, probe, "top", flows).says(words)
	run(t, probe, "top", "--by", "host", "--format", "json", flows).says(words)
	run(t, probe, "top", "--show", "distinct:src", flows).says(words)
	run(t, probe, "top", "--by", "proto", flows).neverSays(words)
}

func TestFurtherColumns(t *testing.T) {
	t.Parallel()
	between := func(src, dst int) string {
		return fmt.Sprintf(`"sourceIPv4Address":"10.0.0.%d","destinationIPv4Address":"10.0.0.%d"`, src, dst)
	}
	flows := flowLines(t,
		intervalFlow(topNoon, time.Second, 9000, between(1, 2), `"maximumTTL":60,"samplingInterval":10`,
			`"reversePacketDeltaCount":1,"reverseOctetDeltaCount":70,"reverseMaximumTTL":250`),
		intervalFlow(topNoon.Add(time.Hour), 0, 40, between(3, 1), `"maximumTTL":5`),
		intervalFlow(topNoon, 0, 40, between(3, 1), `"maximumTTL":6`),
		intervalFlow(topNoon, 0, 40, between(3, 2)))
	run(t, probe, "top", "--by", "src", "--sort", "distinct:dst", "--show", "mean:maximumTTL,max:end", "-n", "1",
		"--format", "json", flows).says(`{"src":"10.0.0.3","flows":3,"packets":3,"octets":120,` +
		`"mean:maximumTTL":5.5,"max:end":"2026-03-28T13:00:00.000Z","distinct:dst":2}`)
	for arguments, want := range map[string]string{
		"--by src --sort max:maximumTTL":               "10.0.0.2,1,1,70,250 10.0.0.1,1,1,9000,60 10.0.0.3,3,3,120,6",
		"--by src --sort sum:roctets -n 2":             "10.0.0.2,1,1,70,70 10.0.0.1,1,1,9000,",
		"--show sum:octetDeltaCount,sum:maximumTTL":    "4,5,9190,9190,321",
		"--show sum:reverseOctetDeltaCount":            "4,5,9190,70",
		"--show distinct:sourceIPv4Address":            "4,5,9190,3",
		"--show sum:octetDeltaCount --scale":           "4,23,90820,90820",
		"--show max:maximumTTL src host 10.0.0.2":      "1,1,70,250",
		"--show max:octets,distinct:src host 10.9.9.9": "0,0,0,,0",
	} {
		Equal(t, arguments, topCSV(t, append([]string{flows}, strings.Fields(arguments)...)...), want)
	}
	Contains(t, shown(t, "top", "--show", "sum:octets,mean:octets,min:maximumTTL,max:vlan", flows),
		"No flow has a value for max:vlan", "SUM:OCTETS MEAN:OCTETS MIN:maximumTTL MAX:VLAN", " 9,190 1,838 5 - ")

	totals := flowReports(t, "octetTotalCount", "7 13:00 13:30 1000", "7 13:00 14:00 1100")
	Equal(t, "running totals", topCSV(t, "--show", "sum:octetTotalCount,max:octetTotalCount", totals),
		"2,0,1100,1100,1100")
	dropped := flowReports(t, "droppedOctetTotalCount", "7 13:00 13:30 1000")
	run(t, probe, "top", "--show", "sum:droppedOctetTotalCount", dropped).says("is a running total")

	elements := Write(t, "elements", []byte("label2(9/1)<string>\n"))
	labelled := flowLines(t, intervalFlow(topNoon, 0, 1, `"label2":"x"`))
	for arguments, want := range map[string]string{
		"--show sum:src":                "src is no number",
		"--show mean:start":             "start is a time",
		"--show sum:dport":              "dport is no quantity",
		"--show max:interfaceName":      "interfaceName is no number",
		"--show max:label2":             "label2 is no number",
		"--show avg:octets":             `"mean"`,
		"--show sum:octets,sum:octets":  "twice",
		"--sort distinct:dts":           "--sort: dts is no known element",
		"--sort sent":                   "needs --by host",
		"--by src --show distinct:d/24": "no known element",
	} {
		args := append([]string{"top", "--elements", elements, labelled}, strings.Fields(arguments)...)
		exits(t, 2, probe, args...).says(want)
	}
}

func TestIntervalsFollowTheCalendarOfTheZone(t *testing.T) {
	t.Parallel()
	var hourly []string // each hour has 8,000 bit/s
	for at := time.Date(2026, 9, 25, 0, 0, 0, 0, time.UTC); at.Month() < 12; at = at.Add(time.Hour) {
		hourly = append(hourly, intervalFlow(at, time.Hour, 3_600_000))
	}
	flows := flowLines(t, hourly...)
	inBerlin := func(every, from, to string) []string {
		return []string{"--tz=Europe/Berlin", "--every", every, "--from", from, "--to", to, flows}
	}
	table := func(args []string) string { return shown(t, append([]string{"top"}, args...)...) }
	day := inBerlin("1d", "2026-10-25", "2026-10-26")
	Equal(t, "a day", topCSV(t, day...), "2026-10-24T22:00:00Z,25,25,90000000")
	Contains(t, table(day), "From 2026-10-25 00:00:00+02:00 to 2026-10-26 00:00:00+01:00 (Europe/Berlin)",
		"95th percentile 8.0 kbit/s, mean 8.0 kbit/s", "2026-10-25 00:00:00 8.0 kbit/s")
	Equal(t, "a week", topCSV(t, inBerlin("1w", "2026-10-21", "2026-10-22")...),
		"2026-10-18T22:00:00Z,169,169,608400000")
	Equal(t, "a month", topCSV(t, inBerlin("1mo", "2026-10-05", "2026-10-06")...),
		"2026-09-30T22:00:00Z,745,745,2682000000")
	Contains(t, table(inBerlin("1h", "2026-10-25T01:00", "2026-10-25T04:00")),
		" 01:00:00 8.0", " 02:00:00+02:00 8.0", " 02:00:00+01:00 8.0", " 03:00:00 8.0")
	Contains(t, table([]string{"--by", "proto", "--to", "2026-10-01", flows}),
		"From the input's start to 2026-10-01 00:00:00 (UTC)")
	asJSON := append([]string{"top", "--format", "json"}, day...)
	Equal(t, "a script's standard error", run(t, probe, asJSON...).err.String(), "")
	run(t, probe, append(asJSON, "-v")...).says("(Europe/Berlin)")
}

func TestThePercentileCountsSilenceOverAllTheInput(t *testing.T) {
	t.Parallel()
	// With a whole 5-tuple, the filter udp is tested on a record's bytes, without a view.
	const tuple = `"sourceIPv4Address":"10.0.0.1","destinationIPv4Address":"10.0.0.2",` +
		`"sourceTransportPort":1000,"destinationTransportPort":80`
	var day []string
	for i := range time.Duration(288) {
		at := topNoon.Add(5 * time.Minute * i)
		day = append(day, intervalFlow(at, 5*time.Minute, 1e6, tuple, `"ingressInterface":2,"protocolIdentifier":6`))
		if i >= 100 && i < 104 {
			burst := intervalFlow(at, 5*time.Minute, 375e7, tuple, `"ingressInterface":1,"protocolIdentifier":17`)
			day = append(day, burst)
		}
	}
	lines, converted := flowLines(t, day...), temp(t, "day.ipfix")
	run(t, probe, "convert", "-o", converted, lines)
	const bill = "95th percentile 0 bit/s, mean 1.4 Mbit/s, peak 100.0 Mbit/s, over 288 intervals"
	for _, flows := range []string{lines, converted} {
		for _, filter := range []string{"ingress 1", "udp"} {
			run(t, probe, "top", "--every", "5m", flows, filter).says(bill).neverSays("No file")
		}
		Contains(t, shown(t, "top", "--every", "5m", "--from", "2026-03-28T20:00", flows, "udp"), "over 192 intervals")
	}
	piped := command(t, "sh", "-c", `cat "$1" | "$0" top --every 5m - udp`, probe, converted)
	piped.start(nil).wait(0).says(bill)

	later := topNoon.Add(48 * time.Hour)
	gap := flowLines(t, intervalFlow(topNoon, 10*time.Second, 1e7), intervalFlow(later, 10*time.Second, 1e7))
	Contains(t, shown(t, "top", "--every", "1s", gap),
		"95th percentile 0 bit/s, mean 926 bit/s", "No rows are shown for 172,790 silent intervals")
}

func TestAMissingFileIsNamedAsAHole(t *testing.T) {
	t.Parallel()
	var packets []Packet
	for i := range time.Duration(6) { // a short flow every five minutes
		frame := Ether(To4, UDP(uint16(1000+i), 53))
		packets = append(packets, Spaced(topNoon.Add(5*time.Minute*i), time.Second, frame, frame)...)
	}
	dir := t.TempDir()
	run(t, probe, "run", "-r", Write(t, "t.pcap", Pcap(packets)), "--out-dir", dir, "--rotate", "5m")
	ask := func(args ...string) *process {
		return run(t, probe, append([]string{"top", "--every", "5m", dir, "port 1000"}, args...)...)
	}
	ask().says("over 6 intervals").neverSays("No file")
	ask("--from", "2026-03-28T11:00").says("No file has flows from 2026-03-28 11:00:00 to 2026-03-28 12:00:00.")
	Must(t, os.Remove(Glob(t, dir, "*.ipfix")[2]))
	ask().says("over 6 intervals", "No file has flows from 2026-03-28 12:05:01 to 2026-03-28 12:15:00.")
}

func TestAFullDiskForTheTemporaryFileIsAnError(t *testing.T) {
	t.Parallel()
	flows := flowLines(t, intervalFlow(topNoon, 24*time.Hour, 1e9)) // its rows are more than is kept in memory
	dir := t.TempDir()
	// The limit on a file's size stands in for the full disk.
	const script = `trap '' XFSZ; ulimit -f 1; TMPDIR=$2 exec "$0" top --every 1s --by host --format csv "$1"`
	p := command(t, "sh", "-c", script, probe, flows, dir).start(nil).wait(1)
	p.says("temporary file in "+dir, "file too large", "set TMPDIR")
	Equal(t, "rows", p.out.String(), "")
	left, _ := filepath.Glob(filepath.Join(dir, "*"))
	Equal(t, "files left behind", len(left), 0)
}
