package e2e_test

// This file checks what nfdump, pmacct and goflow2 make of the probe's exports.

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// nfdumpColumns is the format in which nfdump prints what sumRows takes.
const nfdumpColumns = "%sa %da %pr %sp %dp %pkt %byt"

// nfcapd runs that collector while send exports to its url. The returned function runs nfdump on what was collected,
// and returns its lines in the given format, sorted and single-spaced. If change is given, it is a command that is
// first run with the collector's directory as its last argument.
func nfcapd(
	t *testing.T, send func(url string), change ...string,
) (lines func(format string, args ...string) []string) {
	dir, port := t.TempDir(), FreePort(t)
	daemon := command(t, "nfcapd", "-b", "127.0.0.1", "-p", port, "-w", dir).start(nil).await("Startup")
	send("udp://127.0.0.1:" + port)
	awaitDrained(t, port)
	daemon.awaitIdle().stop() // a signal would make nfcapd discard the datagram that it has just read
	if change != nil {
		run(t, change[0], append(change[1:], dir)...)
	}
	return func(format string, args ...string) (lines []string) {
		args = append([]string{"-R", dir, "-q", "-N", "-6", "-o", "fmt:" + format}, args...)
		for line := range strings.Lines(run(t, "nfdump", args...).out.String()) {
			lines = append(lines, singleSpaced(line))
		}
		slices.Sort(lines)
		return lines
	}
}

// awaitDrained waits until an unconnected IPv4 UDP socket is bound to port and has nothing queued.
func awaitDrained(t *testing.T, port string) {
	n, err := strconv.Atoi(port)
	Must(t, err)
	drained := regexp.MustCompile(fmt.Sprintf(`:%04X 0+:0000 07 0+:0+ `, n))
	Eventually(t, "the collector is ready", func() bool { return drained.Match(Read(t, "/proc/net/udp")) })
}

func TestNfdumpScalesSampledFlows(t *testing.T) {
	t.Parallel()
	capture := pcapOf(t, slices.Repeat([][]byte{Ether(To4, UDP(1, 2), Payload(72))}, 5000)...)
	lines := nfcapd(t, func(url string) {
		run(t, probe, "run", "-r", capture, "--export", url, "--sample", "100").
			says("5,000 received = 50 metered + 4,950 not sampled")
	})
	Equal(t, "packets and octets", fmt.Sprint(lines("%pkt %byt")), "[5000 500000]")
}

// assorted returns a capture with what collectors tend to get wrong: a VLAN, IPv6, TCP flags, MPLS labels and ICMP.
func assorted(t *testing.T) string {
	return pcapOf(t,
		Ether(VLAN(100), To6, TCP(1, 2, 0x12, 0)),
		Ether(MPLS(16001, 24005), To4, UDP(3, 4)),
		Ether(To4, ICMP(3, 1)))
}

func TestNfdumpShowsWhatWasSent(t *testing.T) {
	t.Parallel()
	send := func(capture string, flags ...string) func(string) {
		return func(url string) {
			run(t, probe, append([]string{"run", "-r", capture, "--export", url}, flags...)...)
		}
	}
	Equal(t, "fields", strings.Join(nfcapd(t, send(assorted(t)))("%ts %pr %da %dp %flg %svln %mpls1"), "\n"),
		`2009-02-13 23:31:30.000 6 2001:db8::2 2 ...A..S. 100 0-0-0
2009-02-13 23:31:30.001 17 192.0.2.2 4 ........ 0 16001-0-0
2009-02-13 23:31:30.002 1 192.0.2.2 3.1 ........ 0 0-0-0`)

	capture := corpus(t, "mixed-big-example.pcap")
	Equal(t, "flows", sumRows(nfcapd(t, send(capture))(nfdumpColumns)), corpusTable(t, capture))

	frames := Conversation(Stack(), "192.0.2.200", "192.0.2.1", 50000, 80, 2)
	lines := nfcapd(t, send(pcapOf(t, frames...), "--biflow"))
	EqualSlices(t, "a biflow", lines("%sa %ipkt %opkt"), []string{"192.0.2.200 6 4"})
}

// sumRows sums a collector's lines by 5-tuple, in the form of ByTuple. Each line has the addresses, the protocol, the
// ports, the packets and the octets.
func sumRows(lines []string) string {
	keys := []string{
		"sourceIPv4Address", "destinationIPv4Address", "protocolIdentifier",
		"sourceTransportPort", "destinationTransportPort", "packetDeltaCount", "octetDeltaCount",
	}
	var records []Record
	for _, line := range lines {
		cells := strings.Fields(line)
		if protocol := cells[2]; protocol != "6" && protocol != "17" { // some collectors put ICMP's type in a port
			cells[3], cells[4] = "0", "0"
		}
		r := Record{}
		for i, key := range keys {
			r[key] = []byte(cells[i])
		}
		records = append(records, r)
	}
	return ByTuple(records)
}

// nfacctd runs pmacct with the configuration in docs/collectors.md, and has `probe run` with flags export to it. The
// returned function gives the named columns of pmacct's output, as sorted lines.
func nfacctd(t *testing.T, flags ...string) func(columns string) []string {
	port := FreePort(t)
	csv := temp(t, "flows.csv")
	documented := regexp.MustCompile("(?s)```\n(! nfacctd.conf.*?)```").FindSubmatch(Read(t, "../docs/collectors.md"))
	forTest := strings.NewReplacer(
		"4739", port, "0.0.0.0", "127.0.0.1", "/var/log/flows.csv", csv, "time: 60", "time: 1")
	config := forTest.Replace(string(documented[1]))
	daemon := command(t, "nfacctd", "-f", Write(t, "nfacctd.conf", []byte(config)))
	daemon.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // to end its plugin with it
	daemon.Cancel = func() error { return syscall.Kill(-daemon.Process.Pid, syscall.SIGKILL) }
	daemon.start(nil).await("waiting for NetFlow").await("Purging cache - END")
	run(t, probe, append([]string{"run", "--export", "udp://127.0.0.1:" + port}, flags...)...)
	rowsThenNone := regexp.MustCompile(`(?s)QN: [1-9].*QN: 0/0`) // each purge logs its number of rows
	Eventually(t, "pmacct has written its rows", func() bool { return rowsThenNone.MatchString(daemon.err.String()) })
	rows := strings.Split(strings.TrimSpace(string(Read(t, csv))), "\n")
	header := strings.Split(rows[0], ",")
	return func(columns string) (lines []string) {
		for _, row := range rows[1:] {
			var cells []string
			for column := range strings.FieldsSeq(columns) {
				cells = append(cells, strings.Split(row, ",")[slices.Index(header, column)])
			}
			lines = append(lines, strings.Join(cells, " "))
		}
		slices.Sort(lines)
		return lines
	}
}

func TestPmacctShowsWhatWasSent(t *testing.T) {
	t.Parallel()
	t.Run("fields", func(t *testing.T) {
		t.Parallel()
		lines := nfacctd(t, "-r", assorted(t))("TIMESTAMP_START PROTOCOL DST_IP DST_PORT TCP_FLAGS VLAN MPLS_LABEL_TOP")
		Equal(t, "fields", strings.Join(lines, "\n"),
			`2009-02-13 23:31:30.000000 6 2001:db8::2 2 18 100 0
2009-02-13 23:31:30.001000 17 192.0.2.2 4 0 0 16001
2009-02-13 23:31:30.002000 1 192.0.2.2 0 0 0 0`)
	})
	t.Run("corpus", func(t *testing.T) {
		t.Parallel()
		capture := corpus(t, "mixed-big-example.pcap")
		lines := nfacctd(t, "-r", capture)("SRC_IP DST_IP PROTOCOL SRC_PORT DST_PORT PACKETS BYTES")
		Equal(t, "flows", sumRows(lines), corpusTable(t, capture))
	})
	t.Run("sampled", func(t *testing.T) {
		t.Parallel()
		capture := pcapOf(t, slices.Repeat([][]byte{Ether(To4, UDP(1, 2), Payload(72))}, 5000)...)
		lines := nfacctd(t, "-r", capture, "--sample", "100")("PACKETS BYTES")
		EqualSlices(t, "packets and octets", lines, []string{"5000 500000"})
	})
}

// goflow2 starts that collector. The returned function has `probe run` with flags export to it, and returns the records
// that goflow2 prints for that run.
func goflow2(t *testing.T) func(flags ...string) []Record {
	port := FreePort(t)
	daemon := command(t, "goflow2", "-listen", "netflow://127.0.0.1:"+port, "-metrics.addr", "127.0.0.1:0").start(nil)
	awaitDrained(t, port)
	return func(flags ...string) []Record {
		before := len(daemon.out.String())
		printed := func() string { return daemon.out.String()[before:] }
		export := []string{"run", "--export", "udp://127.0.0.1:" + port + "?rate=500"}
		made := run(t, probe, append(export, flags...)...).figure("made")
		Eventually(t, "goflow2 has printed every record", func() bool { return strings.Count(printed(), "\n") >= made })
		return ParseRecords(t, printed())
	}
}

func TestGoflow2ShowsWhatWasSent(t *testing.T) {
	t.Parallel()
	records := goflow2(t)
	capture := corpus(t, "mixed-big-example.pcap")
	rows := Table(records("-r", capture), "SrcAddr", "DstAddr", "Proto", "SrcPort", "DstPort", "Packets", "Bytes")
	Equal(t, "flows", sumRows(strings.Split(rows, "\n")), corpusTable(t, capture))
	fields := Table(records("-r", assorted(t)),
		"TimeFlowStartMs", "TcpFlags", "VlanId", "Mpls_1Label", "Mpls_2Label", "IcmpType", "IcmpCode", "InIf")
	Equal(t, "fields", fields,
		"1234567890000 18 100 0 0 0 0 1\n1234567890001 0 0 16001 24005 0 0 1\n1234567890002 0 0 0 0 3 1 1")
	sampled := records("-r", pcapOf(t, slices.Repeat(NewFlows(1), 500)...), "--sample", "100")
	Equal(t, "sampled", Table(sampled, "SamplingRate", "Packets"), "100 5")
}
