package e2e_test

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
)

// outage is a live probe that exports to our own collector, both on the lab's host.
type outage struct {
	*lab
	wire             *netlab.Wire
	listen, dir      string // the collector's --listen and --out-dir
	collector, probe *process
	sent             int // flows, each of one frame
}

// newOutage starts a collector and a probe that exports to it, with the URL's scheme and options and with further
// flags. It returns once ten records are delivered.
func newOutage(t *testing.T, scheme, options string, flags ...string) *outage {
	o := &outage{lab: newLab(t), listen: scheme + "://127.0.0.1", dir: t.TempDir()}
	if strings.HasSuffix(scheme, "tls") {
		key, cert := tlsPair(t, "collector")
		o.listen += "?cert=" + cert + "&key=" + key
		options += "&ca=" + cert
	}
	o.wire = o.port("eth1")
	o.startCollector()
	o.probe = o.run(append(flags, "-i", "eth1", "--export", scheme+"://127.0.0.1?"+options,
		"--idle-timeout", "10ms", "--workers", "1", "--metrics", metricsAddress)...)
	o.send(10)
	o.awaitDelivered(10)
	return o
}

func (o *outage) startCollector() {
	o.collector = command(o.t, probe, "collect", "--listen", o.listen, "--out-dir", o.dir, "--sync", "10ms")
	o.collector.start(o.host).await("listening")
}

// send has the probe meter n new flows.
func (o *outage) send(n int) {
	o.deliver(o.wire, NewFlows(o.sent + n)[o.sent:]...)
	o.sent += n
}

// awaitDelivered waits until the probe counts n records in all as delivered.
func (o *outage) awaitDelivered(n int) {
	o.t.Helper()
	Eventually(o.t, fmt.Sprint(n, " records are delivered"), func() bool {
		return o.metric("output_delivered_records_total") >= n
	})
}

// awaitStored waits until the collector's files, open ones included, hold n different flows.
func (o *outage) awaitStored(n int) {
	o.t.Helper()
	Eventually(o.t, fmt.Sprint(n, " flows are stored"), func() bool {
		files := slices.Concat(Glob(o.t, o.dir, "*.ipfix"), Glob(o.t, o.dir, "*.part"))
		p := command(o.t, probe, append([]string{"dump", "--format", "json"}, files...)...).start(nil).finish()
		return strings.Count(ByTuple(ParseRecords(o.t, p.out.String())), "\n") >= n
	})
}

// awaitUp waits until the probe's metric output_up has the value up.
func (o *outage) awaitUp(up int) {
	o.t.Helper()
	Eventually(o.t, fmt.Sprint("output_up is ", up), func() bool { return o.metric("output_up") == up })
}

// kill kills the collector.
func (o *outage) kill() {
	Must(o.t, o.collector.Process.Kill())
	o.collector.wait(-1)
}

// hang suspends the collector once it has stored all flows so far, and sends more than its connection can buffer.
func (o *outage) hang() {
	o.awaitStored(o.sent)
	Must(o.t, o.collector.Process.Signal(syscall.SIGSTOP))
	o.send(12000)
	o.probe.await("waiting on the same connection")
	o.awaitUp(0)
}

// end lets the probe send all its records, and stops both processes. It returns the number of records that the
// collector has, and of different flows among them.
func (o *outage) end() (records, distinct int) {
	o.awaitUp(1)
	Eventually(o.t, "every record is sent", func() bool {
		return o.metric("output_queued_records")+o.metric("cache_flows") == 0
	})
	o.probe.stop()
	o.collector.stop()
	all := Dump(o.t, o.dir)
	return len(all), strings.Count(ByTuple(all), "\n")
}

// testHangs tests each way in which a collector's hang can end, over a reliable transport.
func testHangs(t *testing.T, scheme string) {
	t.Run("it ends", func(t *testing.T) {
		t.Parallel()
		o := newOutage(t, scheme, "timeout=500ms", "--spool", t.TempDir())
		o.hang()
		time.Sleep(2 * time.Second) // the hang outlasts several timeouts
		Must(t, o.collector.Process.Signal(syscall.SIGCONT))
		records, distinct := o.end()
		Equal(t, "records", records, o.sent)
		Equal(t, "different flows", distinct, o.sent)
		o.probe.says("12,010 records delivered, 0 lost\n")
		o.collector.says("1 session with", "0 sequence gaps")
	})
	t.Run("it is restarted", func(t *testing.T) {
		t.Parallel()
		o := newOutage(t, scheme, "timeout=500ms", "--spool", t.TempDir())
		o.hang()
		o.kill()
		o.startCollector()
		o.awaitUp(1)
		unconfirmed := o.metric("output_unconfirmed_records_total")
		records, distinct := o.end()
		delivered := o.probe.says("0 lost", "resend=true").figure("records delivered")
		Equal(t, "delivered + unconfirmed", delivered+unconfirmed, o.sent)
		Equal(t, "unconfirmed in the summary", o.probe.figure("unconfirmed"), unconfirmed)
		Equal(t, "different flows", distinct, records)
		// The first ten records were stored, but the probe may count them as unconfirmed.
		Between(t, "records at the collector", records, delivered, delivered+10)
		AtMost(t, "records at the collector, since the kill loses some", records, o.sent-1)
	})
	t.Run("it is restarted, with resend", func(t *testing.T) {
		t.Parallel()
		o := newOutage(t, scheme, "timeout=500ms&resend=true")
		o.hang()
		o.kill()
		o.startCollector()
		_, distinct := o.end()
		Equal(t, "flows", distinct, o.sent)
		o.probe.says("12,010 records delivered, 0 lost; ", "may arrive twice")
	})
}

func TestACollectorThatHangs(t *testing.T) {
	t.Parallel()
	for _, scheme := range []string{"tcp", "tls"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			testHangs(t, scheme)
		})
	}
}

func TestABrokenNetworkLosesNothing(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	wire := l.port("eth1")
	Must(t, l.host.Connect(l.sender, "eth2"))
	Must(t, errors.Join(l.host.Assign("eth2", "10.0.0.1/24"), l.sender.Assign("eth2", "10.0.0.2/24")))
	link := netlab.Named("eth2")
	address := l.link("eth2").HardwareAddr // without ARP, both ends need the same
	Must(t, l.sender.LinkSetHardwareAddr(link, address))
	collector := ListenTCP(t, l.sender.Do, "10.0.0.2:4739", true)
	p := l.run("-i", "eth1", "--export", "tcp://10.0.0.2?timeout=500ms", "--idle-timeout", "10ms")
	Must(t, wire.Send(NewFlows(5)...))
	collector.Await(t, 5)
	Must(t, l.sender.LinkSetHardwareAddr(link, net.HardwareAddr{2, 0, 0, 0, 0, 99})) // frames now vanish
	Must(t, wire.Send(NewFlows(10)[5:]...))
	p.await("has not answered")
	Must(t, l.sender.LinkSetHardwareAddr(link, address))
	Equal(t, "records", len(collector.Await(t, 10)), 10)
	p.stop().says("10 records delivered, 0 lost\n")
}

func TestADTLSCollectorMayBeRestarted(t *testing.T) {
	t.Parallel()
	o := newOutage(t, "dtls", "refresh=2s&resend=true")
	time.Sleep(2500 * time.Millisecond) // after the refresh interval, the next records need new keys
	o.send(10)
	o.awaitDelivered(20)
	o.awaitStored(20)
	o.collector.stop().says("1 session with", "0 sequence gaps", "20 stored in 1 file")
	o.awaitUp(0)
	o.send(10)
	o.startCollector()
	o.awaitDelivered(30)
	o.awaitStored(30)
	o.kill() // the collector is back before the probe can notice
	o.startCollector()
	o.send(10)
	o.awaitDelivered(40)
	o.awaitStored(40)
	_, distinct := o.end()
	Equal(t, "flows", distinct, 40)
}

func TestARateThatLosesRecordsIsNamedWhenItBegins(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	wire, collector := l.port("eth1"), ListenUDP(t, l.host.Do)
	p := l.run("-i", "eth1", "--export", collector.URL()+"?rate=1",
		"--max-flows", "1", "--queue", "1", "--workers", "1")
	frames := NewFlows(20000)
	for i := 0; i < 200 && !strings.Contains(p.err.String(), "rate="); i++ {
		flood(t, []*netlab.Wire{wire}, frames)
	}
	p.says("records are being lost", "rate=1 holds it back")
	Must(t, p.Process.Kill())
}
