package e2e_test

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"

	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// nfcapd collects what send sends to url, and returns nfdump's lines for a format.
// A command may first change the folder, which is its last argument.
func nfcapd(t *testing.T, send func(url string), change ...string) (lines func(format string, args ...string) []string) {
	dir, port := t.TempDir(), FreePort(t)
	daemon := command(t, "nfcapd", "-b", "127.0.0.1", "-p", port, "-w", dir).start(nil).await("Startup")
	send("udp://127.0.0.1:" + port)
	awaitDrained(t, port)
	daemon.stop()
	if change != nil {
		run(t, change[0], append(change[1:], dir)...)
	}
	return func(format string, args ...string) (lines []string) {
		for line := range strings.Lines(run(t, "nfdump", append([]string{"-R", dir, "-q", "-N", "-6", "-o", "fmt:" + format}, args...)...).out.String()) {
			lines = append(lines, strings.Join(strings.Fields(line), " "))
		}
		slices.Sort(lines)
		return lines
	}
}

// awaitDrained waits until a UDP socket is bound to port and has nothing queued.
func awaitDrained(t *testing.T, port string) {
	n, err := strconv.Atoi(port)
	Must(t, err)
	drained := regexp.MustCompile(fmt.Sprintf(`:%04X 0+:0000 07 0+:0+ `, n))
	Eventually(t, "the collector is ready", func() bool { return drained.Match(Read(t, "/proc/net/udp")) })
	time.Sleep(100 * time.Millisecond)
}

func TestNfdumpScalesSampledFlows(t *testing.T) {
	t.Parallel()
	capture := pcapOf(t, slices.Repeat([][]byte{Ether(To4, UDP(1, 2), Payload(72))}, 5000)...)
	lines := nfcapd(t, func(url string) {
		run(t, probe, "run", "-r", capture, "--export", url, "--sample", "100").says("5,000 received = 50 metered + 4,950 not sampled")
	})
	Equal(t, "packets and octets", fmt.Sprint(lines("%pkt %byt")), "[5000 500000]")
}

// assorted has what collectors tend to get wrong.
func assorted(t *testing.T) string {
	return pcapOf(t, Ether(VLAN(100), To6, TCP(1, 2, 0x12, 0)), Ether(MPLS(16001, 24005), To4, UDP(3, 4)), Ether(To4, ICMP(3, 1)))
}

func TestNfdumpShowsWhatWasSent(t *testing.T) {
	t.Parallel()
	send := func(capture string, flags ...string) func(string) {
		return func(url string) { run(t, probe, append([]string{"run", "-r", capture, "--export", url}, flags...)...) }
	}
	Equal(t, "fields", strings.Join(nfcapd(t, send(assorted(t)))("%ts %pr %da %dp %flg %svln %mpls1"), "\n"),
		`2009-02-13 23:31:30.000 6 2001:db8::2 2 ...A..S. 100 0-0-0
2009-02-13 23:31:30.001 17 192.0.2.2 4 ........ 0 16001-0-0
2009-02-13 23:31:30.002 1 192.0.2.2 3.1 ........ 0 0-0-0`)

	capture := corpus(t, "mixed-big-example.pcap")
	Equal(t, "flows", sumRows(nfcapd(t, send(capture))("%sa %da %pr %sp %dp %pkt %byt")), corpusTable(t, capture))

	frames := Conversation(Stack(), "192.0.2.200", "192.0.2.1", 50000, 80, 2)
	Equal(t, "a biflow", fmt.Sprint(nfcapd(t, send(pcapOf(t, frames...), "--biflow"))("%sa %ipkt %opkt")), "[192.0.2.200 6 4]")
}

// sumRows turns lines of the columns of a corpus table into such a table.
func sumRows(lines []string) string {
	var records []Record
	for _, line := range lines {
		r, cells := Record{}, strings.Fields(line)
		if cells[2] != "6" && cells[2] != "17" {
			cells[3], cells[4] = "0", "0"
		}
		for i, key := range []string{"sourceIPv4Address", "destinationIPv4Address", "protocolIdentifier", "sourceTransportPort", "destinationTransportPort", "packetDeltaCount", "octetDeltaCount"} {
			r[key] = []byte(cells[i])
		}
		records = append(records, r)
	}
	return ByTuple(records)
}

// nfacctd runs the set-up in docs/collectors.md, and returns some columns of its output.
func nfacctd(t *testing.T, flags ...string) func(columns string) []string {
	port, csv := FreePort(t), temp(t, "flows.csv")
	config := regexp.MustCompile("(?s)```\n(! nfacctd.conf.*?)```").FindSubmatch(Read(t, "../docs/collectors.md"))[1]
	config = []byte(strings.NewReplacer("4739", port, "0.0.0.0", "127.0.0.1", "/var/log/flows.csv", csv, "time: 60", "time: 1").Replace(string(config)))
	daemon := command(t, "nfacctd", "-f", Write(t, "nfacctd.conf", config))
	daemon.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // to end its plugin with it
	daemon.Cancel = func() error { return syscall.Kill(-daemon.Process.Pid, syscall.SIGKILL) }
	daemon.start(nil).await("waiting for NetFlow").await("Purging cache - END")
	run(t, probe, append([]string{"run", "--export", "udp://127.0.0.1:" + port}, flags...)...)
	Eventually(t, "pmacct has written its rows", func() bool { return regexp.MustCompile(`(?s)QN: [1-9].*QN: 0/0`).MatchString(daemon.err.String()) })
	rows := strings.Split(strings.TrimSpace(string(Read(t, csv))), "\n")
	return func(columns string) (lines []string) {
		for _, row := range rows[1:] {
			var cells []string
			for column := range strings.FieldsSeq(columns) {
				cells = append(cells, strings.Split(row, ",")[slices.Index(strings.Split(rows[0], ","), column)])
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
		Equal(t, "fields", strings.Join(nfacctd(t, "-r", assorted(t))("TIMESTAMP_START PROTOCOL DST_IP DST_PORT TCP_FLAGS VLAN MPLS_LABEL_TOP"), "\n"),
			`2009-02-13 23:31:30.000000 6 2001:db8::2 2 18 100 0
2009-02-13 23:31:30.001000 17 192.0.2.2 4 0 0 16001
2009-02-13 23:31:30.002000 1 192.0.2.2 0 0 0 0`)
	})
	t.Run("corpus", func(t *testing.T) {
		t.Parallel()
		capture := corpus(t, "mixed-big-example.pcap")
		Equal(t, "flows", sumRows(nfacctd(t, "-r", capture)("SRC_IP DST_IP PROTOCOL SRC_PORT DST_PORT PACKETS BYTES")), corpusTable(t, capture))
	})
	t.Run("sampled", func(t *testing.T) {
		t.Parallel()
		capture := pcapOf(t, slices.Repeat([][]byte{Ether(To4, UDP(1, 2), Payload(72))}, 5000)...)
		Equal(t, "packets and octets", fmt.Sprint(nfacctd(t, "-r", capture, "--sample", "100")("PACKETS BYTES")), "[5000 500000]")
	})
}

// goflow2 starts that collector. It returns a function that runs the probe with flags, and returns the collector's records.
func goflow2(t *testing.T) func(flags ...string) []Record {
	port := FreePort(t)
	daemon := command(t, "goflow2", "-listen", "netflow://127.0.0.1:"+port, "-metrics.addr", "127.0.0.1:0").start(nil)
	awaitDrained(t, port)
	return func(flags ...string) []Record {
		before := len(daemon.out.String())
		made := run(t, probe, append([]string{"run", "--export", "udp://127.0.0.1:" + port + "?rate=500"}, flags...)...).figure("made")
		Eventually(t, "goflow2 has printed every record", func() bool { return strings.Count(daemon.out.String()[before:], "\n") >= made })
		return ParseRecords(t, daemon.out.String()[before:])
	}
}

func TestGoflow2ShowsWhatWasSent(t *testing.T) {
	t.Parallel()
	records, capture := goflow2(t), corpus(t, "mixed-big-example.pcap")
	Equal(t, "flows", sumRows(strings.Split(Table(records("-r", capture), "SrcAddr", "DstAddr", "Proto", "SrcPort", "DstPort", "Packets", "Bytes"), "\n")), corpusTable(t, capture))
	Equal(t, "fields", Table(records("-r", assorted(t)), "TimeFlowStartMs", "TcpFlags", "VlanId", "Mpls_1Label", "Mpls_2Label", "IcmpType", "IcmpCode", "InIf"),
		"1234567890000 18 100 0 0 0 0 1\n1234567890001 0 0 16001 24005 0 0 1\n1234567890002 0 0 0 0 3 1 1")
	Equal(t, "sampled", Table(records("-r", pcapOf(t, slices.Repeat(NewFlows(1), 500)...), "--sample", "100"), "SamplingRate", "Packets"), "100 5")
}
