package e2e_test

// This file tests the probe's own collector, and `probe replay`.

import (
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// collect starts `probe collect` on the URLs in listeners, and waits until it listens. It returns the process, and
// each listener's host and port.
func collect(t *testing.T, dir string, listeners []string, flags ...string) (p *process, addresses []string) {
	for _, l := range listeners {
		flags = append(flags, "--listen", l)
	}
	p = command(t, probe, append([]string{"collect", "--out-dir", dir}, flags...)...).start(nil)
	p.await("listening")
	Eventually(t, "every listener is up", func() bool {
		return strings.Count(p.err.String(), "listening") == len(listeners)
	})
	for _, m := range regexp.MustCompile(`listening on=\w+://(\S+)`).FindAllStringSubmatch(p.err.String(), -1) {
		addresses = append(addresses, m[1])
	}
	return p, addresses
}

// udpAndTCP are listeners for collect, each on a free port.
var udpAndTCP = []string{"udp://127.0.0.1:0", "tcp://127.0.0.1:0"}

func TestSoftflowdsExportsAreStoredWhole(t *testing.T) {
	t.Parallel()
	capture := corpus(t, "mixed-big-example.pcap")
	metered := flowsOf(t, capture)
	for _, version := range []string{"5", "9", "10"} {
		dir := t.TempDir()
		p, at := collect(t, dir, udpAndTCP, "--message-details", "--checksums")
		softflowd := command(t, "softflowd", "-d", "-r", filepath.Base(capture), "-v", version, "-n", at[0],
			"-c", "none", "-p", temp(t, "pid"), "-a")
		softflowd.Dir = filepath.Dir(capture)
		softflowd.start(nil).wait(0)
		p.stop().says("will be unsigned", "1 session with")
		want := uint64(4631)
		if version == "5" { // it has no IPv6
			isIPv6 := func(r Record) bool { return r["sourceIPv4Address"] == nil }
			want = PacketsIn(slices.DeleteFunc(slices.Clone(metered), isIPv6))
		}
		Equal(t, "packets", PacketsIn(Dump(t, dir)), want)
		file := FlowFiles(t, dir)[0]
		run(t, "ipfixDump", "--data", "-i", file).says("exportProtocolVersion : "+version,
			"exporterIPv4Address : 127.0.0.1", "collectionTimeMilliseconds", "messageMD5Checksum")
		day := metered[0].Get("flowStartMilliseconds")[:10]
		table := run(t, probe, "dump", dir).out.String()
		Equal(t, "flows on the capture's day", strings.Count(table, day), len(Dump(t, dir)))
		Equal(t, "signatures", len(Glob(t, dir, "*.p7s")), 0)
	}
}

func TestNetFlowCapturesConvertToWhatTsharkFinds(t *testing.T) {
	t.Parallel()
	sources := string(Read(t, Shared(t, "corpus/SOURCES.tsv")[0]))
	for _, capture := range Shared(t, "corpus/netflow9/*.pcap") {
		t.Run(filepath.Base(capture), func(t *testing.T) {
			out := temp(t, "f.ipfix")
			run(t, probe, "convert", "-o", out, capture)
			all := DumpAll(t, out)
			addedByUs := func(r Record) bool {
				describesExporter := r["systemInitTimeMilliseconds"] != nil || r["originalExporterIPv4Address"] != nil
				return r["sessionScope"] != nil || len(r) == 3 && describesExporter
			}
			theirs := slices.DeleteFunc(slices.Clone(all), addedByUs)
			tsharkCount := regexp.MustCompile(filepath.Base(capture) + `.*tshark: (\d+) data`)
			Equal(t, "records", fmt.Sprint(len(theirs)), tsharkCount.FindStringSubmatch(sources)[1])
			run(t, "ipfixDump", "--stats", "-i", out).says(fmt.Sprintf(" %d Data Records", len(all)))
			tshark := run(t, "tshark", "-r", capture, "-d", "udp.port==9991,cflow", "-T", "fields",
				"-e", "cflow.srcaddr", "-e", "cflow.dstaddrv6", "-e", "cflow.dstport", "-e", "cflow.octets")
			for column, key := range []string{
				"sourceIPv4Address", "destinationIPv6Address", "destinationTransportPort", "octetDeltaCount",
			} {
				var want []string
				for line := range strings.Lines(tshark.out.String()) {
					cell := strings.Split(line, "\t")[column] // a packet's values, separated by commas
					want = append(want, strings.Fields(strings.ReplaceAll(cell, ",", " "))...)
				}
				slices.Sort(want)
				Equal(t, key, Table(theirs, key), strings.Join(want, "\n"))
			}
		})
	}
}

func TestSessionsKeepApartThroughGarbageRotationAndGaps(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p, at := collect(t, dir, udpAndTCP, "--rotate", "500ms", "--message-details", "--compress", "gzip")
	// Both exporters use the template id that the collector would take for its own records.
	ports := Dial(t, "udp", at[0], MessageOf(0, "0002 000c fff0 0001 0007 0002  fff0 0006 0035"))
	vlans := Dial(t, "tcp", at[1], MessageOf(0, "0002 000c fff0 0001 003a 0002  fff0 0006 0064"))
	v7 := append(Hex("0007 0001"), make([]byte, 68)...)
	whole := MessageOf(1, "fff0 0006 0001")
	Dial(t, "udp", at[0], []byte("hello"), v7, Hex("00000005 00000001"))
	Send(t, ports, whole[:20])
	_, err := io.ReadAll(Dial(t, "tcp", at[1], []byte("GET / HTTP/1.1\r\n\r\n")))
	Must(t, err)
	Eventually(t, "two files are sealed", func() bool { return strings.Count(p.err.String(), "sealed") == 2 })
	Send(t, ports, MessageOf(8, "fff0 0006 0050"))
	Send(t, vlans, MessageOf(1, "fff0 0006 00c8"))
	p.stop().says("2 sessions with 4 messages and 1 sequence gap", "4 stored in 4 files",
		"3 malformed, 2 of another version", "NetFlow v7")
	Equal(t, "over UDP", Table(Dump(t, Glob(t, dir, "udp*")...), "sourceTransportPort"), "53\n80")
	Equal(t, "over TCP", Table(Dump(t, Glob(t, dir, "tcp*")...), "vlanId"), "100\n200")
	run(t, probe, "dump", "--all", dir).says(`"sequenceGaps":{"0":{"count":1,"missing":7}}`)
	ipfixDump(t, Write(t, "plain", []byte(run(t, "gzip", "-dc", Glob(t, dir, "tcp*")[1]).out.String())))
}

func TestTheCollectorsLimitsHaveFlags(t *testing.T) {
	t.Parallel()
	p, at := collect(t, t.TempDir(), udpAndTCP,
		"--allow", "192.0.2.0/24,127.0.0.1", "--max-sessions", "1", "--idle-timeout", "2s")
	Dial(t, "tcp", at[1], MessageOf(0, "0002 000c 0100 0001 0007 0002  0100 0006 0035"))
	Dial(t, "tcp", at[1])
	p.await("raise --max-sessions").await("closing an idle connection").await("sealed")
	p.stop().says("1 stored", "0 not allowed", "1 over a limit")
}

func TestOnlyAuthenticatedSessionsAreSignedAlsoAfterACrash(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	clientKey, clientCert := tlsPair(t, "client")
	dir := t.TempDir()
	open := "tls://127.0.0.1:0?cert=" + serverCert + "&key=" + serverKey
	listeners := []string{open + "&ca=" + clientCert, open} // only the first authenticates its clients
	p, at := collect(t, dir, listeners, "--sync", "10ms")
	Equal(t, "warnings", strings.Count(p.err.String(), "will be unsigned"), 1)
	capture := demoPcap(t)
	client := "?ca=" + serverCert
	givesUp(t, func(timeout string) []string {
		return []string{"run", "-r", capture, "--export", "tls://" + at[0] + client + "&timeout=" + timeout}
	}, "0 records delivered")
	client += "&cert=" + clientCert + "&key=" + clientKey
	run(t, probe, "run", "-r", capture, "--export", "tls://"+at[0]+client, "--export", "tls://"+at[1]+client)
	Eventually(t, "two files are sealed", func() bool { return len(Glob(t, dir, "*.ipfix")) == 2 })
	signatures := Glob(t, dir, "*.p7s")
	Equal(t, "signatures", len(signatures), 1)
	signed := strings.TrimSuffix(signatures[0], ".p7s")
	opensslVerify(t, signed, cert)
	der := func(path string) string {
		block, _ := pem.Decode(Read(t, path))
		return hex.EncodeToString(block.Bytes)
	}
	certificates := Table(DumpAll(t, signed), "exporterCertificate", "collectorCertificate")
	Equal(t, "certificates", certificates, der(clientCert)+" "+der(serverCert))

	// The replay has records for two minutes, so its session is still open whenever the kill comes.
	replay := []string{"replay", "--rate", "2", "--export", "tls://" + at[0] + client}
	slow := command(t, probe, append(replay, slices.Repeat([]string{signed}, 30)...)...).start(nil)
	Eventually(t, "the open file has a record", func() bool {
		parts := Glob(t, dir, "*.part")
		return len(parts) == 1 && command(t, probe, "dump", parts[0]).start(nil).finish().out.String() != ""
	})
	Must(t, errors.Join(p.Process.Kill(), slow.Process.Kill()))
	p.finish()
	p, _ = collect(t, dir, listeners)
	p.stop()
	run(t, probe, "verify", "--ca", cert, strings.TrimSuffix(Glob(t, dir, "*.p7s")[1], ".p7s")).says("recovered")
}

func TestReplayedFilesGiveNfdumpTheirTotals(t *testing.T) {
	t.Parallel()
	capture := corpus(t, "mixed-big-tls.pcap")
	dir := t.TempDir()
	run(t, probe, "run", "-r", capture, "--out-dir", dir, "--rotate", "10s", "--compress", "gzip", "--checksums")
	lines := nfcapd(t, func(url string) { run(t, probe, "replay", "--ca", cert, "--export", url, dir) })
	Equal(t, "flows", sumRows(lines(nfdumpColumns)), corpusTable(t, capture))
}

func TestReplayKeepsListsAndPaceAndRefusesUnsignedFiles(t *testing.T) {
	t.Parallel()
	foreign := slices.Concat(Shared(t, "corpus/ipfix/yaf*"), Shared(t, "corpus/ipfix/barracuda*"))
	collector := ListenTCP(t, InOwnNamespace, "127.0.0.1:0", true)
	run(t, probe, append([]string{"replay", "--export", collector.URL()}, foreign...)...)
	Equal(t, "records", Without(checked(t, collector, 35)), Without(Dump(t, foreign...)))
	exits(t, 1, probe, "replay", "--ca", cert, "--export", collector.URL(), foreign[0]).
		says("refused as unsigned", "0 records delivered")

	dir, _, _ := chainOf(t, 4)
	for _, flags := range []string{"--rate 5", "--pace --speed 300"} {
		began := time.Now()
		args := append([]string{"replay", "--export", collector.URL(), dir}, strings.Fields(flags)...)
		run(t, probe, args...).says("4 records delivered")
		AtLeast(t, "time with "+flags, time.Since(began), 550*time.Millisecond)
	}
}

func TestACollectorOutOfDescriptorsReportsItsLoss(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p, at := collect(t, dir, udpAndTCP[:1])
	limit := uint64(len(Glob(t, fmt.Sprint("/proc/", p.Process.Pid, "/fd"), "*")) + 3)
	Must(t, unix.Prlimit(p.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
	for range 20 {
		Dial(t, "udp", at[0], MessageOf(0, "0002 000c 0100 0001 0007 0002 0100 0008 0035 0050"))
	}
	p.await("too many open files").stop()
	lost := 0
	for _, path := range FlowFiles(t, dir) {
		for _, m := range regexp.MustCompile(`"lostRecords":(\d+)`).FindAllSubmatch(Read(t, path), -1) {
			n, _ := strconv.Atoi(string(m[1]))
			lost += n
		}
	}
	Equal(t, "lost by the files, against the summary", lost, p.figure("lost\n"))
	Equal(t, "stored + lost", len(Dump(t, dir))+lost, 2*p.figure("messages"))
}

func TestACollectorOnAFullDiskReportsItsLossAtTheNextStart(t *testing.T) {
	t.Parallel()
	dir, fill := smallDisk(t)
	free := fill()
	p, at := collect(t, dir, udpAndTCP[:1])
	Dial(t, "udp", at[0], MessageOf(0, "0002 000c 0100 0001 0007 0002 0100 0008 0035 0050"))
	p.await("no space left").stop().says("2 lost")
	free()
	p, _ = collect(t, dir, udpAndTCP[:1])
	p.stop()
	Equal(t, "files", len(Glob(t, dir, "*")), 1)
	Contains(t, string(Read(t, FlowFiles(t, dir)[0])), `"lostRecords":2`)
}

func TestAFileSentToTheCollectorLeavesOneWindowAndNoGap(t *testing.T) {
	t.Parallel()
	sent, dir := temp(t, "f.ipfix"), t.TempDir()
	run(t, probe, "run", "-r", demoPcap(t), "--checksums", "-w", sent)
	p, at := collect(t, dir, udpAndTCP, "--rotate", "100ms", "--metrics", "127.0.0.1:0")
	conn := Dial(t, "tcp", at[1])
	for i, message := range Messages(t, string(Read(t, sent))) {
		Send(t, conn, message)
		Eventually(t, "the file is sealed", func() bool { return strings.Count(p.err.String(), "sealed") > min(i, 1) })
	}
	address := regexp.MustCompile(`serving metrics" on=(\S+)`).FindStringSubmatch(p.err.String())[1]
	want := fmt.Sprintf("flowprobe_collector_records_total %d\n", len(Dump(t, sent)))
	metrics := func() string { return fetch(t, address, "/metrics") }
	Eventually(t, "the metrics count every record", func() bool { return strings.Contains(metrics(), want) })
	Contains(t, metrics(), want, "flowprobe_collector_sessions 1\n", "flowprobe_healthy 1\n")
	manual := string(Read(t, "../docs/configuration.md"))
	for _, name := range regexp.MustCompile(`flowprobe_collector_[a-z_]+`).FindAllString(manual, -1) {
		Contains(t, metrics(), "# TYPE "+name+" ")
	}
	Equal(t, "health", fetch(t, address, "/healthz"), "ok\n")
	p.stop().says("0 sequence gaps")
	for _, path := range FlowFiles(t, dir) {
		shown := ipfixDump(t, path) // it warns of a wrong sequence number
		Equal(t, "windows", strings.Count(shown, "minFlowStartMilliseconds :"), min(len(Dump(t, path)), 1))
	}
	Equal(t, "records", Without(Dump(t, dir)), Without(Dump(t, sent)))
}

// fetch returns the body of a page from an HTTP server in the test's own namespace.
func fetch(t *testing.T, address, path string) string {
	response, err := http.Get("http://" + address + path)
	Must(t, err)
	body, err := io.ReadAll(response.Body)
	Must(t, errors.Join(err, response.Body.Close()))
	return string(body)
}

func TestACollectorsSignedFilesFormAChain(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	clientKey, clientCert := tlsPair(t, "client")
	dir := t.TempDir()
	listener := "tls://127.0.0.1:0?cert=" + serverCert + "&key=" + serverKey + "&ca=" + clientCert
	var log string
	for range 2 {
		p, at := collect(t, dir, []string{listener})
		url := "tls://" + at[0] + "?ca=" + serverCert + "&cert=" + clientCert + "&key=" + clientKey
		run(t, probe, "run", "-r", demoPcap(t), "--export", url)
		run(t, probe, "run", "-r", demoPcap(t), "--export", url)
		log += p.stop().err.String()
	}
	files := Glob(t, dir, "*.ipfix")
	links := Write(t, "log", []byte(log))
	whole := regexp.MustCompile(
		`msg=sealed file=\S+ from=127.0.0.1:\d+ records=[1-9]\d* signed=true chain=\w+ link=\d:`)
	Equal(t, "lines that say sealed", strings.Count(log, "msg=sealed"), len(files))
	Equal(t, "lines that say sealed and have every key", len(whole.FindAllString(log, -1)), len(files))
	position := func(path string) string { return path[len(path)-len("0000000001.ipfix"):] }
	slices.SortFunc(files, func(a, b string) int { return strings.Compare(position(a), position(b)) })
	run(t, probe, "verify", "--ca", cert, "--first", "1", "--links", links, dir).
		says("VERIFIED: 4 files", "4 links of the log")
	run(t, probe, "verify", "--ca", cert, files[0], files[2])
	RemoveSigned(t, files[1])
	exits(t, 1, probe, "verify", "--ca", cert, dir).says("MISSING", "position 2")
	RemoveSigned(t, files[3])
	exits(t, 1, probe, "verify", "--ca", cert, "--links", links, dir).says("position 4, at the end")
}
