package e2e_test

import (
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"

	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestALongUDPStreamHasNoGapAndTsharkDecodesIt(t *testing.T) {
	t.Parallel()
	collector := ListenUDP(t, InOwnNamespace)
	run(t, probe, "run", "-r", demoPcap(t), "-r", pcapOf(t, NewFlows(10000)...),
		"--export", collector.URL()+"?refresh-messages=50&rate=2000")
	Equal(t, "records", len(collector.Await(t, 10008)), 10008)
	stream := collector.Stream.String()
	shown := ipfixDump(t, Write(t, "stream.ipfix", []byte(stream))) // it warns of any gap
	AtLeast(t, "copies of the sampling record", strings.Count(shown, "samplingInterval : 1"), 9)
	Contains(t, shown, "exportedFlowRecordTotalCount : 10008") // the statistics come last
	var frames [][]byte
	for _, m := range Messages(t, stream) {
		AtMost(t, "a message's length, to fit Ethernet", len(m), 1472)
		frames = append(frames, Ether(To4, UDP(1, 4739), Raw(0, 0, m...)))
	}
	tshark := run(t, "tshark", "-r", pcapOf(t, frames...), "-T", "fields", "-e", "cflow.packets", "-e", "_ws.malformed")
	values := strings.Fields(strings.ReplaceAll(tshark.out.String(), ",", " "))
	Equal(t, "flows by tshark, and nothing else", len(values), 10008)
}

func TestNoDatagramIsFragmentedOnANarrowLink(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	Must(t, l.host.Connect(l.sender, "eth1"))
	for host, n := range map[*netlab.Host]string{l.host: "1", l.sender: "2"} {
		link := netlab.Named("eth1")
		Must(t, host.LinkSetMTU(link, 1280))
		Must(t, host.LinkSetHardwareAddr(link, net.HardwareAddr{2, 0, 0, 0, 0, 2})) // without ARP, both need the same
		Must(t, host.Assign("eth1", "192.0.2."+n+"/24", "2001:db8::"+n+"/64"))
	}
	for _, address := range []string{"192.0.2.2", "[2001:db8::2]"} {
		collector := ListenUDPAt(t, l.sender.Do, address+":4739")
		seen := temp(t, "seen.ipfix")
		observer := l.run("-i", "eth1", "-w", seen)
		capture := pcapOf(t, NewFlows(1000)...)
		command(t, probe, "run", "-r", capture, "--export", "udp://"+address).start(l.host).wait(0)
		Equal(t, "records", len(collector.Await(t, 1000)), 1000)
		observer.stop()
		sent := Messages(t, collector.Stream.String())
		observed := Table(Dump(t, seen), "destinationTransportPort", "packetDeltaCount")
		Equal(t, "a packet for each message", observed, fmt.Sprint("4739 ", len(sent)))
		AtLeast(t, "the length of a full message", len(sent[2]), 1151)
	}
}

func TestARestartedUDPCollectorDecodesAgain(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	wire, first := l.port("eth1"), ListenUDP(t, l.host.Do)
	p := l.run("-i", "eth1", "--export", first.URL()+"?refresh=300ms", "--idle-timeout", "10ms")
	Must(t, wire.Send(NewFlows(1)...))
	first.Await(t, 1)
	Must(t, first.Conn.Close())
	second := ListenUDPAt(t, l.host.Do, strings.TrimPrefix(first.URL(), "udp://"))
	Eventually(t, "templates come on a silent link", func() bool { return second.Stream.String() != "" })
	Must(t, wire.Send(NewFlows(5)...))
	Equal(t, "records", len(second.Await(t, 5)), 5)
	p.stop()
}

// checked waits until a TCP collector has n records and returns them, after ipfixDump has read each connection without
// a warning.
func checked(t *testing.T, c *TCPCollector, n int) []Record {
	t.Helper()
	records := c.Await(t, n)
	for _, stream := range c.Streams() {
		ipfixDump(t, Write(t, "stream.ipfix", []byte(stream)), "--stats")
	}
	return records
}

const loopbackCollector = "127.0.0.1:4739" // in a namespace of the test's own

func TestATCPCollectorMayComeAndGo(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	wire := l.port("eth1")
	p := l.run("-i", "eth1", "--export", "tcp://127.0.0.1?retry=200ms", "--idle-timeout", "10ms", "--sample", "1",
		"--metrics", metricsAddress).await("connection refused")
	for n := 1; n <= 2; n++ {
		Eventually(t, "the probe knows that the collector is away", func() bool { return l.metric("output_up") == 0 })
		Must(t, wire.Send(NewFlows(n)...))
		Eventually(t, "the records are queued", func() bool { return l.metric("output_queued_records") >= n })
		collector := ListenTCP(t, l.host.Do, loopbackCollector, true)
		Equal(t, "records", len(checked(t, collector, n)), n)
		stream := Write(t, "s.ipfix", []byte(collector.Streams()[0]))
		Equal(t, "interface names", Table(DumpAll(t, stream), "interfaceName"), "eth1")
		// The collector must not stop before the probe has counted the records.
		Eventually(t, "the records are delivered", func() bool {
			return l.metric("output_delivered_records_total") >= n*(n+1)/2
		})
		if n == 2 {
			p.stop().says("3 records delivered, 0 lost")
		}
		collector.Stop()
	}
}

func TestASpoolBridgesAnOutageAndARestart(t *testing.T) {
	t.Parallel()
	l, spool := newLab(t), t.TempDir()
	frames := NewFlows(9000)
	wire := l.port("eth1")
	start := func() *process {
		return l.run("-i", "eth1", "--export", "tcp://127.0.0.1?retry=200ms", "--spool", spool,
			"--max-flows", "1", "--workers", "1", "--idle-timeout", "10ms")
	}
	spooled := func() int {
		p := command(t, probe, "dump", "--format", "json", spool).start(nil).finish()
		return strings.Count(p.out.String(), "\n")
	}
	p := start()
	Must(t, wire.Send(frames[:3000]...))
	p.stop().says("0 lost, 3,000 spooled")
	p = start()
	Must(t, wire.Send(frames[3000:6000]...))
	Eventually(t, "spooled while it runs", func() bool { return spooled() == 6000 })
	Must(t, p.Process.Kill())
	p.wait(-1)

	p = start()
	Must(t, wire.Send(frames[6000:]...))
	records := checked(t, ListenTCP(t, l.host.Do, loopbackCollector, true), 9000)
	p.stop().says("9,000 records delivered, 0 lost\n")
	Equal(t, "distinct flows", strings.Count(ByTuple(records), " 1 28\n"), 9000)
	for i, r := range records {
		if port := int(r.Number("sourceTransportPort")); port/3000 != i/3000 {
			t.Fatalf("record %d is of flow %d, which another run of the probe saw", i, port)
		}
	}
	Equal(t, "files left", len(Glob(t, spool, "*/*")), 0)
}

func TestSpoolSizeIsKept(t *testing.T) {
	t.Parallel()
	p := exits(t, 1, probe, "run", "-r", pcapOf(t, NewFlows(20000)...),
		"--export", "tcp://127.0.0.1:"+FreePort(t), "--spool", t.TempDir(), "--spool-size", "1MB")
	Equal(t, "lost + spooled", p.says("the spool is full").figure("lost")+p.figure("spooled"), 20000)
}

func TestUndeliveredRecordsAreCountedAndHarmNoOtherOutput(t *testing.T) {
	t.Parallel()
	deaf := ListenTCP(t, InOwnNamespace, "127.0.0.1:0", false)
	closed := FreePort(t)
	capture := pcapOf(t, NewFlows(100_000)...)
	for url, cause := range map[string]string{
		deaf.URL() + "?":                         "taken nothing for",
		"tcp://127.0.0.1:" + closed + "?":        "connection refused",
		"udp://127.0.0.1:" + closed + "?rate=0&": "connection refused",
		"kafka://127.0.0.1:" + closed + "/t?":    "connection refused",
	} {
		flows := temp(t, "flows.ipfix")
		p := givesUp(t, func(timeout string) []string {
			return []string{"run", "-r", capture, "-w", flows, "--force", "--export", url + "timeout=" + timeout}
		}, cause).says(flows + ": 100,000 records delivered, 0 lost")
		accounted := p.figure("records delivered") + p.figure("lost") + p.figureOr0("unconfirmed")
		Equal(t, url+": delivered + lost + unconfirmed", accounted, 100_000)
		AtLeast(t, url+": lost", p.figure("lost"), 50_001)
	}
}

func TestShareGivesEachExportAPart(t *testing.T) {
	t.Parallel()
	a, b := ListenTCP(t, InOwnNamespace, "127.0.0.1:0", true), ListenTCP(t, InOwnNamespace, "127.0.0.1:0", true)
	p := run(t, probe, "run", "-r", pcapOf(t, NewFlows(100)...), "--export", a.URL(), "--export", b.URL(), "--share")
	ofA := p.figure("records delivered")
	Equal(t, "records", len(checked(t, a, ofA))+len(checked(t, b, 100-ofA)), 100)
}

// awaitListening waits until an IPv4 TCP socket listens on port.
func awaitListening(t *testing.T, port string) {
	n, err := strconv.Atoi(port)
	Must(t, err)
	Eventually(t, "the server listens", func() bool {
		return strings.Contains(string(Read(t, "/proc/net/tcp")), fmt.Sprintf(":%04X 00000000:0000 0A ", n))
	})
}

// tlsPair makes a key and a self-signed certificate with OpenSSL, for the host name and for 127.0.0.1, and returns
// their paths.
func tlsPair(t *testing.T, name string) (key, cert string) {
	key, cert = temp(t, name+".key"), temp(t, name+".crt")
	run(t, "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
		"-subj", "/CN="+name, "-addext", "subjectAltName=DNS:"+name+",IP:127.0.0.1", "-keyout", key, "-out", cert)
	return key, cert
}

func TestTLSWithOpenSSL(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	clientKey, clientCert := tlsPair(t, "client")
	port := FreePort(t)
	capture := demoPcap(t)
	server := command(t, "openssl", "s_server", "-quiet", "-accept", "127.0.0.1:"+port,
		"-key", serverKey, "-cert", serverCert, "-Verify", "1", "-verify_return_error", "-CAfile", clientCert)
	_, err := server.StdinPipe() // it would close a connection at the end of its input
	Must(t, err)
	server.start(nil)
	awaitListening(t, port)
	base := "tls://127.0.0.1:" + port + "?"
	client := "&cert=" + clientCert + "&key=" + clientKey
	run(t, probe, "run", "-r", capture, "--export", base+"ca="+serverCert+client)
	for options, cause := range map[string]string{
		"ca=" + serverCert + "&name=other" + client: "not other",
		"ca=" + clientCert + client:                 "unknown authority",
		client[1:]:                                  "unknown authority",
		"ca=" + serverCert:                          "certificate required",
	} {
		givesUp(t, func(timeout string) []string {
			return []string{"run", "-r", capture, "--export", base + options + "&timeout=" + timeout}
		}, cause, "0 records delivered, 8 lost")
	}
	received := foreignRecords(t, Write(t, "s.ipfix", []byte(server.out.String())))
	Equal(t, "flows", ByTuple(received), ByTuple(flowsOf(t, capture)))
}

func TestBadExportsStopTheStart(t *testing.T) {
	t.Parallel()
	exits(t, 2, probe, "run", "-r", "x", "--export", "kafka://me:hunter2@127.0.0.1/t").
		says("no user or password").neverSays("hunter2")
	exits(t, 1, probe, "run", "-r", "x", "--export", "tls://127.0.0.1?ca=nosuch.crt").
		says("read certificate nosuch.crt: no such file")
	exits(t, 1, probe, "run", "-r", "x", "--export", "kafka://127.0.0.1/t?user=me").says("needs a password")
}
