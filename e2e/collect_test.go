package e2e_test

import (
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"

	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/testenv"
)

// collect starts a collector, and returns the addresses of its listeners.
func collect(t *testing.T, dir string, listeners []string, flags ...string) (p *process, addresses []string) {
	for _, l := range listeners {
		flags = append(flags, "--listen", l)
	}
	p = command(t, probe, append([]string{"collect", "--out-dir", dir}, flags...)...).start(nil)
	Eventually(t, "every listener is up", func() bool { return strings.Count(p.await("listening").err.String(), "listening") == len(listeners) })
	for _, m := range regexp.MustCompile(`listening on=\w+://(\S+)`).FindAllStringSubmatch(p.err.String(), -1) {
		addresses = append(addresses, m[1])
	}
	return p, addresses
}

var udpAndTCP = []string{"udp://127.0.0.1:0", "tcp://127.0.0.1:0"}

func TestSoftflowdsExportsAreStoredWhole(t *testing.T) {
	t.Parallel()
	for _, version := range []string{"5", "9", "10"} {
		dir := t.TempDir()
		p, at := collect(t, dir, udpAndTCP, "--message-details", "--checksums")
		capture := command(t, "softflowd", "-d", "-r", "mixed-big-example.pcap", "-v", version, "-n", at[0], "-c", "none", "-p", temp(t, "pid"), "-a")
		capture.Dir = filepath.Dir(corpus(t, "mixed-big-example.pcap"))
		capture.start(nil).wait(0)
		p.stop().says("will be unsigned", "1 session with")
		want := uint64(4631)
		if version == "5" { // it has no IPv6
			want = PacketsIn(slices.DeleteFunc(flowsOf(t, corpus(t, "mixed-big-example.pcap")), func(r Record) bool { return r["sourceIPv4Address"] == nil }))
		}
		Equal(t, "packets", PacketsIn(Dump(t, dir)), want)
		file := FlowFiles(t, dir)[0]
		run(t, "ipfixDump", "--data", "-i", file).says("exportProtocolVersion : "+version, "exporterIPv4Address : 127.0.0.1", "collectionTimeMilliseconds", "messageMD5Checksum")
		day := flowsOf(t, corpus(t, "mixed-big-example.pcap"))[0].Get("flowStartMilliseconds")[:10]
		Equal(t, "flows on the capture's day", strings.Count(run(t, probe, "dump", dir).out.String(), day), len(Dump(t, dir)))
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
			theirs := slices.DeleteFunc(slices.Clone(all), func(r Record) bool {
				return r["sessionScope"] != nil || len(r) == 3 && (r["systemInitTimeMilliseconds"] != nil || r["originalExporterIPv4Address"] != nil)
			})
			Equal(t, "records", fmt.Sprint(len(theirs)), regexp.MustCompile(filepath.Base(capture) + `.*tshark: (\d+) data`).FindStringSubmatch(sources)[1])
			run(t, "ipfixDump", "--stats", "-i", out).says(fmt.Sprintf(" %d Data Records", len(all)))
			shown := run(t, "tshark", "-r", capture, "-d", "udp.port==9991,cflow", "-T", "fields",
				"-e", "cflow.srcaddr", "-e", "cflow.dstaddrv6", "-e", "cflow.dstport", "-e", "cflow.octets").out.String()
			for column, key := range []string{"sourceIPv4Address", "destinationIPv6Address", "destinationTransportPort", "octetDeltaCount"} {
				var want []string
				for line := range strings.Lines(shown) {
					want = append(want, strings.Fields(strings.ReplaceAll(strings.Split(line, "\t")[column], ",", " "))...)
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
	// Both use the id that the collector would take for itself.
	ports := Dial(t, "udp", at[0], MessageOf(0, "0002 000c fff0 0001 0007 0002  fff0 0006 0035"))
	vlans := Dial(t, "tcp", at[1], MessageOf(0, "0002 000c fff0 0001 003a 0002  fff0 0006 0064"))
	v7, whole := append(Hex("0007 0001"), make([]byte, 68)...), MessageOf(1, "fff0 0006 0001")
	Dial(t, "udp", at[0], []byte("hello"), v7, Hex("00000005 00000001"))
	Send(t, ports, whole[:20])
	_, err := io.ReadAll(Dial(t, "tcp", at[1], []byte("GET / HTTP/1.1\r\n\r\n")))
	Must(t, err)
	Eventually(t, "two files are sealed", func() bool { return strings.Count(p.err.String(), "sealed") == 2 })
	Send(t, ports, MessageOf(8, "fff0 0006 0050"))
	Send(t, vlans, MessageOf(1, "fff0 0006 00c8"))
	p.stop().says("2 sessions with 4 messages and 1 sequence gap", "4 stored in 4 files", "3 malformed, 2 of another version", "NetFlow v7")
	for pattern, want := range map[string]string{"udp*": "53\n80", "tcp*": "100\n200"} {
		Equal(t, pattern, Table(Dump(t, Glob(t, dir, pattern)...), map[byte]string{'u': "sourceTransportPort", 't': "vlanId"}[pattern[0]]), want)
	}
	run(t, probe, "dump", "--all", dir).says(`"sequenceGaps":{"0":{"count":1,"missing":7}}`)
	ipfixDump(t, Write(t, "plain", []byte(run(t, "gzip", "-dc", Glob(t, dir, "tcp*")[1]).out.String())))
}

func TestTheCollectorsLimitsHaveFlags(t *testing.T) {
	t.Parallel()
	p, at := collect(t, t.TempDir(), udpAndTCP, "--allow", "192.0.2.0/24,127.0.0.1", "--max-sessions", "1", "--idle-timeout", "2s")
	Dial(t, "tcp", at[1], MessageOf(0, "0002 000c 0100 0001 0007 0002  0100 0006 0035"))
	Dial(t, "tcp", at[1])
	p.await("raise --max-sessions").await("closing an idle connection").await("sealed")
	p.stop().says("1 stored", "0 not allowed", "1 over a limit")
}

func TestOnlyAuthenticatedSessionsAreSignedAlsoAfterACrash(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	clientKey, clientCert := tlsPair(t, "client")
	dir, open := t.TempDir(), "tls://127.0.0.1:0?cert="+serverCert+"&key="+serverKey
	listeners := []string{open + "&ca=" + clientCert, open}
	p, at := collect(t, dir, listeners, "--sync", "10ms")
	Equal(t, "warnings", strings.Count(p.err.String(), "will be unsigned"), 1)
	client, capture := "?ca="+serverCert, demoPcap(t)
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
	Equal(t, "certificates", Table(DumpAll(t, signed), "exporterCertificate", "collectorCertificate"), der(clientCert)+" "+der(serverCert))

	slow := command(t, probe, "replay", "--rate", "2", "--export", "tls://"+at[0]+client, signed).start(nil)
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
	capture, dir := corpus(t, "mixed-big-tls.pcap"), t.TempDir()
	run(t, probe, "run", "-r", capture, "--out-dir", dir, "--rotate", "10s", "--compress", "gzip", "--checksums")
	lines := nfcapd(t, func(url string) { run(t, probe, "replay", "--ca", cert, "--export", url, dir) })
	Equal(t, "flows", sumRows(lines("%sa %da %pr %sp %dp %pkt %byt")), corpusTable(t, capture))
}

func TestReplayKeepsListsAndPaceAndRefusesStrangers(t *testing.T) {
	t.Parallel()
	foreign := slices.Concat(Shared(t, "corpus/ipfix/yaf*"), Shared(t, "corpus/ipfix/barracuda*"))
	collector := ListenTCP(t, Here, "127.0.0.1:0", true)
	run(t, probe, append([]string{"replay", "--export", collector.URL()}, foreign...)...)
	Equal(t, "records", Without(checked(t, collector, 35)), Without(Dump(t, foreign...)))
	exits(t, 1, probe, "replay", "--ca", cert, "--export", collector.URL(), foreign[0]).says("refused as unsigned", "0 records delivered")

	dir, _, _ := chainOf(t, 4)
	for _, flags := range []string{"--rate 5", "--pace --speed 300"} {
		began := time.Now()
		run(t, probe, append([]string{"replay", "--export", collector.URL(), dir}, strings.Fields(flags)...)...).says("4 records delivered")
		Equal(t, flags+" takes its time", time.Since(began) >= 550*time.Millisecond, true)
	}
}

func TestACollectorOutOfDescriptorsStatesItsLoss(t *testing.T) {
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
	Equal(t, "stated, and in the summary", lost, p.figure("lost\n"))
	Equal(t, "stored + lost", len(Dump(t, dir))+lost, 2*p.figure("messages"))
}

func TestACollectorOnAFullDiskLeavesItsLossToTheNext(t *testing.T) {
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
