package e2e_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	"flowprobe/internal/netlab"
	. "flowprobe/internal/testenv"
	. "flowprobe/internal/traffic"
)

var (
	to4 = IP("192.0.2.1", netlab.Target4)
	to6 = IP("2001:db8::1", netlab.Target6)
)

// lab is a host for the probe, and one that feeds its ports.
type lab struct {
	t            *testing.T
	host, sender *netlab.Host
}

func newLab(t *testing.T) *lab { return &lab{t, Host(t), Host(t)} }

// port gives the probe's host an interface, and returns its other end.
func (l *lab) port(name string) *netlab.Wire {
	l.t.Helper()
	wire, err := l.host.Mirror(l.sender, name)
	Must(l.t, err)
	l.t.Cleanup(wire.Close)
	return wire
}

// run starts a live capture and waits until it is on.
func (l *lab) run(args ...string) *process {
	l.t.Helper()
	return command(l.t, probe, append([]string{"run"}, args...)...).start(l.host).await("capturing")
}

func assortedFrames() [][]byte {
	return slices.Repeat([][]byte{
		Ether(to4, UDP(1, 2), Payload(10)),
		Ether(to6, TCP(3, 4, flow.ACK, 1), Payload(1000)),
		Ether(to4, SCTP(5, 6)),
		Ether(to4, ICMP(0, 0)),
		Ether(to6, ICMPv6(129, 0)),
		Ether(VLAN(100), to4, UDP(1, 2)),
		Ether(VLAN(0), to4, UDP(1, 2)),
		Ether(Tag(0x88a8, 7), VLAN(8), to6, UDP(1, 2)),
		Ether(MPLS(100, 200, 300, 400), to4, UDP(1, 2)),
		Ether(to4, UDP(9, 9), Payload(9000-42)),
	}, 20)
}

var timesAndInterface = []string{"flowStartMilliseconds", "flowEndMilliseconds", "ingressInterface"}

func TestLiveCaptureEqualsFileInput(t *testing.T) {
	l, dir, frames := newLab(t), t.TempDir(), assortedFrames()
	wire := l.port("eth1")
	p := l.run("-i", "eth1", "--out-dir", dir)
	Must(t, wire.Send(frames...))
	Equal(t, "files under their final name before the end", len(glob(t, dir, "*.ipfix")), 0)
	Must(t, p.Process.Signal(os.Interrupt))
	p.wait(0).says("200 received = 200 metered", "0 dropped")
	run(t, probe, "verify", "--ca", cert, dir)
	Equal(t, "records", without(dump(t, dir), timesAndInterface...), without(flowsOf(t, pcapOf(t, frames...)), timesAndInterface...))
}

func TestPromiscuousModeLastsAsLongAsTheRun(t *testing.T) {
	l := newLab(t)
	l.port("eth1")
	promiscuity := func() int {
		link, err := l.host.LinkByName("eth1")
		Must(t, err)
		return link.Attrs().Promisc
	}
	p := l.run("-i", "eth1", "-w", filepath.Join(t.TempDir(), "f.ipfix"))
	Equal(t, "promiscuous during the run", promiscuity() > 0, true)
	p.stop()
	Equal(t, "promiscuity afterwards", promiscuity(), 0)
}

func TestFlowsLeaveOnASilentLink(t *testing.T) {
	l := newLab(t)
	wire, collector := l.port("eth1"), listenUDP(t, l.host.Do)
	p := l.run("-i", "eth1", "--export", collector.url, "--idle-timeout", "200ms")
	Must(t, wire.Send(Ether(to4, UDP(1, 2))))
	Equal(t, "packets and reason", table(collector.await(t, 1), "packetDeltaCount", "flowEndReason"), "1 1")
	p.stop().says("1 made = 1 idle timeout")
}
