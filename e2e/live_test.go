package e2e_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// assortedFrames returns 16 flows of each kind: plain, tagged, tunnelled and fragmented. The tunnelled flows have both
// directions, and every frame comes twice.
func assortedFrames() (frames [][]byte) {
	var replies [][]byte // come late, since a link may swap neighbouring frames
	for i := range 16 {
		h4 := Header(fmt.Sprint("198.51.100.", i), netlab.Target4)
		h6 := Header(fmt.Sprint("2001:db8:1::", i), netlab.Target6)
		from4, from6 := h4.Layer, h6.Layer
		back := IPHeader{Src: h4.Dst, Dst: h4.Src}.Layer
		for _, stack := range [][]Layer{
			{from4, UDP(1, 2), Payload(10)}, {from6, TCP(3, 4, flow.ACK, 1), Payload(1000)}, {from4, SCTP(5, 6)},
			{from4, ICMP(0, 0)}, {from6, ICMPv6(129, 0)}, {from4, UDP(9, 9), Payload(9000 - 42)},
			{VLAN(100), from4, UDP(1, 2)}, {VLAN(0), from4, UDP(1, 2)}, {Tag(0x88a8, 7), VLAN(8), from6, UDP(1, 2)},
			{MPLS(100, 200, 300, 400), from4, UDP(1, 2)},
		} {
			frames = append(frames, Ether(stack...))
		}
		outer := Header("192.0.2.1", netlab.Target4)
		outer.ID = uint16(i)
		for _, tunnel := range tunnels {
			frames = append(frames, Ether(tunnel, from4, UDP(7, 8)))
			replies = append(replies, Ether(tunnel, back, UDP(8, 7)))
		}
		datagram := []Layer{UDP(11, 12), Payload(1000)}
		fragments := slices.Concat(h4.Fragments(400, datagram...), h6.Fragments(400, datagram...))
		slices.Reverse(fragments)
		outerFragments := outer.Fragments(400, GTP(5, 1), from4, UDP(7, 8), Payload(1000))
		for _, fragment := range slices.Concat(fragments, outerFragments) {
			frames = append(frames, Ether(fragment))
		}
	}
	return slices.Concat(frames, frames, replies, replies)
}

// tunnels holds the outer headers of each kind of encapsulation, addressed to the lab's host.
var tunnels = map[string]Layer{
	"MPLS": MPLS(1, 2), "pseudowire": Stack(MPLS(3), Payload(4), MACs(3, 4)), "GRE": Stack(To4, GRE(0x2000, 1)),
	"ERSPAN": Stack(To4, ERSPAN(1), MACs(3, 4), VLAN(9)), "VXLAN": Stack(To6, VXLAN(1), MACs(3, 4)),
	"Geneve": Stack(VLAN(4), To4, Geneve(2), MACs(3, 4)), "GTP": Stack(To4, GTP(5, 1)), "IP in IP": To6,
}

// times are the elements in which live records differ from those of a file with the same frames.
var times = []string{
	"flowStartMilliseconds", "flowEndMilliseconds", "reverseFlowStartMilliseconds", "reverseFlowEndMilliseconds",
}

func TestLiveCaptureEqualsFileInput(t *testing.T) {
	t.Parallel()
	Root(t)
	frames := assortedFrames()
	want := Without(flowsOf(t, pcapOf(t, frames...), "--biflow"), times...)
	eachLink(t, func(t *testing.T, l *lab) {
		wire := l.port("eth1")
		for _, workers := range []string{"1", "4"} {
			got, p := l.capture(l.sending(wire, frames...),
				"-i", "eth1,index=1", "--workers", workers, "--biflow", fmt.Sprint("--mirror=", l.nicModel != ""))
			p.says("workers="+workers, "received = 1,056 metered + ", " + 64 tunnel continuation",
				" 0 dropped", " 0 discarded")
			Equal(t, "IP frames", p.figure("received")-p.figureOr0("not IP"), 1120)
			Equal(t, "records with "+workers, Without(got, times...), want)
		}
	})
}

func TestTunnelledTrafficSpreadsOverTheWorkers(t *testing.T) {
	t.Parallel()
	eachMethod(t, func(t *testing.T, l *lab) {
		wire := l.port("eth1")
		for name, tunnel := range tunnels {
			var frames [][]byte
			for i := range 200 {
				frames = append(frames, Ether(tunnel, IP(fmt.Sprint("198.51.100.", i), netlab.Target4), UDP(1, 2)))
			}
			// Each worker has room for only half of the flows.
			records, p := l.capture(l.sending(wire, frames...),
				"-i", "eth1", "--workers", "4", "--max-flows", "400", "--ring-size", "1MB", "--cpus", "0")
			Equal(t, name+" flows", len(records), 200)
			p.says("200 made = 200 end of run")
		}
	})
}

func TestInterruptSealsTheFile(t *testing.T) {
	t.Parallel()
	eachMethod(t, func(t *testing.T, l *lab) {
		wire, dir := l.port("eth1"), t.TempDir()
		p := l.run("-i", "eth1", "--out-dir", dir)
		Must(t, wire.Send(Ether(To4, UDP(1, 2))))
		AtLeast(t, "promiscuity during the run", l.link("eth1").Promisc, 1)
		Must(t, p.Process.Signal(os.Interrupt))
		p.wait(0)
		Equal(t, "promiscuity afterwards", l.link("eth1").Promisc, 0)
		run(t, probe, "verify", "--ca", cert, dir)
		Equal(t, "interfaces", Table(DumpAll(t, dir), "interfaceName"), "eth1")
		flows := Table(Dump(t, dir), "packetDeltaCount", "ingressInterface")
		Equal(t, "flows", flows, fmt.Sprint("1 ", l.link("eth1").Index))
	})
}

func TestFlowsLeaveOnASilentLink(t *testing.T) {
	t.Parallel()
	eachMethod(t, func(t *testing.T, l *lab) {
		wire, collector := l.port("eth1"), ListenUDP(t, l.host.Do)
		p := l.run("-i", "eth1", "--export", collector.URL(), "--idle-timeout", "200ms")
		Must(t, wire.Send(Ether(To4, UDP(1, 2))))
		Equal(t, "packets and reason", Table(collector.Await(t, 1), "packetDeltaCount", "flowEndReason"), "1 1")
		p.stop().says("1 made = 1 idle timeout")
	})
}

func TestOverloadFromSeveralCPUsIsCountedExactly(t *testing.T) {
	t.Parallel()
	eachLink(t, func(t *testing.T, l *lab) {
		// One queue is served by one CPU at a time, so there is a second port, which is always a veth pair.
		first := l.port("eth1")
		model := l.nicModel
		l.nicModel = ""
		wires := []*netlab.Wire{first, l.port("eth2"), first}
		l.nicModel = model
		var burst [][]byte
		for i := range 4000 {
			ip := IP(fmt.Sprint("198.51.100.", i%50), netlab.Target4)
			burst = append(burst, Ether(ip, UDP(1, 2), Payload(i%7*100)))
		}
		sent := 3 * len(wires) * len(burst)
		var lostBefore int
		records, p := l.capture(func(p *process) {
			l.awaitPath(first)
			lostBefore = l.lostInEmulator("eth1")
			for _, signal := range []syscall.Signal{syscall.SIGCONT, syscall.SIGSTOP, syscall.SIGCONT} {
				Must(t, p.Process.Signal(signal))
				flood(t, wires, burst)
			}
			// qemu may hold frames back until another comes.
			for before, tries := -1, 0; l.accounted() < sent && tries < 100; tries++ {
				if now := l.accounted(); now != before {
					before = now
				} else if l.nicModel != "" {
					Must(t, first.Send(burst[0]))
					sent++
				}
				time.Sleep(500 * time.Millisecond)
			}
		}, "-i", "eth1", "-i", "eth2", "--ring-size", "32KB", "--workers", "2", "--mirror")
		if p.figure("metered")+p.figure("dropped")+p.figure("discarded") < sent {
			lost := l.lostInEmulator("eth1") - lostBefore
			AtMost(t, "frames that never reached the NIC", lost, sent/10)
			sent -= lost
		}
		AtLeast(t, "dropped", p.figure("dropped"), 1)
		Equal(t, "metered + dropped + discarded", p.figure("metered")+p.figure("dropped")+p.figure("discarded"), sent)
		Equal(t, "packets in records", int(PacketsIn(records)), p.figure("metered"))
		if t.Failed() {
			for _, host := range []*netlab.Host{l.sender, l.host} {
				t.Log(&command(t, "ip", "-s", "-s", "link").start(host).wait(0).out)
			}
			t.Log(l.ethtool("-S", "eth1"), l.ethtool("-S", "eth2"), &p.err)
		}
	})
}

func TestCaptureSurvivesItsLink(t *testing.T) {
	t.Parallel()
	for _, workers := range []string{"1", "2"} {
		eachMethod(t, func(t *testing.T, l *lab) {
			wire, frame := l.port("eth1"), Ether(To4, UDP(1, 2))
			records, p := l.capture(func(p *process) {
				resumed := func(n int) {
					Eventually(t, "capture resumed", func() bool {
						return strings.Count(p.err.String(), "capture resumed") >= n
					})
					wire, err := l.sender.Wire("eth1")
					Must(t, err)
					defer wire.Close()
					Must(t, wire.Send(frame))
				}
				Must(t, errors.Join(wire.Send(frame), l.host.LinkSetDown(netlab.Named("eth1"))))
				p.await("capture interrupted")
				Must(t, l.host.LinkSetUp(netlab.Named("eth1")))
				resumed(1)
				Must(t, l.host.LinkDel(netlab.Named("eth1")))
				p.await("no such interface")
				l.port("eth1")
				resumed(2)
			}, "-i", "eth1,index=7", "--workers", workers)
			p.says("2 link gaps")
			Equal(t, "flows", Table(records, "ingressInterface", "packetDeltaCount"), "7 3")
		})
	}
}

// loopbackDatagrams sends n datagrams of size bytes to a socket on the host's loopback interface, and waits for each to
// arrive. Unless segment is 0, the kernel splits each into segments of that size (UDP GSO).
func (l *lab) loopbackDatagrams(n, size, segment int) {
	Must(l.t, l.host.Do(func() error {
		conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			return err
		}
		raw, err := conn.SyscallConn()
		if err != nil {
			return err
		}
		err = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, segment)
		})
		for buf := make([]byte, size); n > 0 && err == nil; n-- {
			_, sendErr := conn.WriteTo(buf, conn.LocalAddr())
			_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
			_, err = conn.Read(buf)
			err = errors.Join(sendErr, err)
		}
		return errors.Join(err, conn.Close())
	}))
}

func TestLoopbackPacketsCountOnceAndStillArrive(t *testing.T) {
	t.Parallel()
	eachMethod(t, func(t *testing.T, l *lab) {
		records, p := l.capture(func(*process) { l.loopbackDatagrams(5, 72, 0) }, "-i", "lo")
		p.says("5 received = 5 metered")
		Equal(t, "flows", Table(records, "packetDeltaCount", "octetDeltaCount"), "5 500")
		p.saysOnlyIf(l.method == "ebpf", "generic mode")
	})
}

func TestMergedPacketsCountAsTheirSegments(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	records, p := l.capture(func(*process) { l.loopbackDatagrams(1, 9500, 1000) }, "-i", "lo")
	want := fmt.Sprint("10 ", 9500+10*28)
	switch {
	case !strings.Contains(l.ethtool("-k", "lo"), "tx-udp-segmentation: on"): // they are not merged
	case nic.KernelAtLeast(6, 2):
		p.says("10 received = 10 metered", "9 of those frames came merged")
	default: // the kernel doesn't tell the size of the segments
		want = fmt.Sprint("1 ", 9500+28)
	}
	Equal(t, "flows", Table(records, "packetDeltaCount", "octetDeltaCount"), want)
}

func TestTunDevice(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	tun := &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: "tun1"},
		Mode:      netlink.TUNTAP_MODE_TUN,
		Flags:     netlink.TUNTAP_NO_PI,
		Queues:    1,
	}
	Must(t, l.host.Do(func() error { return netlink.LinkAdd(tun) }))
	t.Cleanup(func() { _ = tun.Fds[0].Close() })
	Must(t, errors.Join(l.host.Raise("tun1"), l.host.Assign("tun1", netlab.Target4+"/32")))
	records, _ := l.capture(func(*process) {
		_, err := tun.Fds[0].Write(Build(To4, UDP(1, 2)))
		Must(t, err)
	}, "-i", "tun1", "--workers", "2")
	Equal(t, "flows", Table(records, "destinationTransportPort", "octetDeltaCount", "sourceMacAddress"), "2 28")
	command(t, probe, "run", "-i", "tun1", "--capture", "ebpf", "-w", temp(t, "f")).start(l.host).wait(1).
		says("no Ethernet device", "--capture afpacket")
}

func TestNanosecondTimesAreExactInAFlood(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.method = "ebpf"
	frames := slices.Concat(slices.Repeat([][]byte{Ether(To4, UDP(1, 1))}, 40_000), NewFlows(500))
	records, _ := l.capture(l.sending(l.port("eth1"), frames...), "-i", "eth1", "--time", "ns", "--workers", "1")
	Equal(t, "distinct times", len(slices.Compact(strings.Split(Table(records, "flowEndNanoseconds"), "\n"))), 501)
}

func TestALoneFrameIsReadWithoutAnother(t *testing.T) {
	t.Parallel()
	eachMethod(t, func(t *testing.T, l *lab) {
		wire := l.port("eth1")
		l.capture(func(*process) {
			l.deliver(wire, Ether(To4, UDP(1, 2)))
			Equal(t, "metered while the probe runs", l.accounted(), 1)
		}, "-i", "eth1", "--workers", "2")
	})
}
