package e2e_test

import (
	"errors"
	"fmt"
	"net"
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
	listen, dir      string
	collector, probe *process
	sent             int
}

func newOutage(t *testing.T, scheme, options string, flags ...string) *outage {
	o := &outage{lab: newLab(t), listen: scheme + "://127.0.0.1", dir: t.TempDir()}
	if strings.HasSuffix(scheme, "tls") {
		key, cert := tlsPair(t, "collector")
		o.listen, options = o.listen+"?cert="+cert+"&key="+key, options+"&ca="+cert
	}
	o.wire = o.port("eth1")
	o.startCollector()
	o.probe = o.run(append(flags, "-i", "eth1", "--export", scheme+"://127.0.0.1?"+options, "--idle-timeout", "10ms", "--workers", "1", "--metrics", metricsAddress)...)
	o.send(10)
	o.awaitDelivered(10)
	return o
}

func (o *outage) startCollector() {
	o.collector = command(o.t, probe, "collect", "--listen", o.listen, "--out-dir", o.dir, "--sync", "10ms").start(o.host).await("listening")
}

func (o *outage) send(n int) {
	o.deliver(o.wire, NewFlows(o.sent + n)[o.sent:]...)
	o.sent += n
}

func (o *outage) awaitDelivered(n int) {
	o.t.Helper()
	Eventually(o.t, fmt.Sprint(n, " are delivered"), func() bool { return o.metric("output_delivered_records_total") >= n })
}

func (o *outage) awaitUp(up int) {
	o.t.Helper()
	Eventually(o.t, fmt.Sprint("the output's state becomes ", up), func() bool { return o.metric("output_up") == up })
}

func (o *outage) kill() {
	Must(o.t, o.collector.Process.Kill())
	o.collector.wait(-1)
}

// hang stops the collector, and sends until its connection is full.
func (o *outage) hang() {
	time.Sleep(500 * time.Millisecond) // it stores what it has read
	Must(o.t, o.collector.Process.Signal(syscall.SIGSTOP))
	o.send(12000)
	o.probe.await("waiting on the same connection")
	o.awaitUp(0)
}

// end returns the records that the collector has, and how many of them differ.
func (o *outage) end() (records, distinct int) {
	o.awaitUp(1)
	Eventually(o.t, "every record is sent", func() bool { return o.metric("output_queued_records")+o.metric("cache_flows") == 0 })
	o.probe.stop()
	o.collector.stop()
	all := Dump(o.t, o.dir)
	return len(all), strings.Count(ByTuple(all), "\n")
}

func testHangs(t *testing.T, scheme string) {
	t.Run("it ends", func(t *testing.T) {
		t.Parallel()
		o := newOutage(t, scheme, "timeout=500ms", "--spool", t.TempDir())
		o.hang()
		time.Sleep(2 * time.Second)
		Must(t, o.collector.Process.Signal(syscall.SIGCONT))
		records, distinct := o.end()
		Equal(t, "records", [2]int{records, distinct}, [2]int{o.sent, o.sent})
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
		Equal(t, "delivered and unconfirmed", [2]int{delivered + unconfirmed, o.probe.figure("unconfirmed")}, [2]int{o.sent, unconfirmed})
		Equal(t, fmt.Sprint(records, " records for ", delivered), records == distinct && records >= delivered && records <= delivered+10 && records < o.sent, true)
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
	link, address := netlab.Named("eth2"), l.link("eth2").HardwareAddr // without ARP, both ends need the same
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
	time.Sleep(2500 * time.Millisecond) // the keys are renewed
	o.send(10)
	o.awaitDelivered(20)
	time.Sleep(300 * time.Millisecond)
	o.collector.stop().says("1 session with", "0 sequence gaps", "20 stored in 1 file")
	o.awaitUp(0)
	o.send(10)
	o.startCollector()
	o.awaitDelivered(30)
	time.Sleep(300 * time.Millisecond)
	o.kill() // and it is back before the probe can know
	o.startCollector()
	o.send(10)
	o.awaitDelivered(40)
	_, distinct := o.end()
	Equal(t, "flows", distinct, 40)
}

func TestARateThatLosesRecordsIsNamedWhenItBegins(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	wire, collector := l.port("eth1"), ListenUDP(t, l.host.Do)
	p := l.run("-i", "eth1", "--export", collector.URL()+"?rate=1", "--max-flows", "1", "--queue", "1", "--workers", "1")
	frames := NewFlows(20000)
	for i := 0; i < 200 && !strings.Contains(p.err.String(), "rate="); i++ {
		flood(t, []*netlab.Wire{wire}, frames)
	}
	p.says("records are being lost", "rate=1 holds it back")
	Must(t, p.Process.Kill())
}
