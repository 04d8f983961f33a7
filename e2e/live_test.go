package e2e_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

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
	method       string
}

func newLab(t *testing.T) *lab { return &lab{t, Host(t), Host(t), "afpacket"} }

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
	return command(l.t, probe, append([]string{"run", "--capture", l.method}, args...)...).start(l.host).await("capturing")
}

// eachMethod runs a test with both capture methods.
func eachMethod(t *testing.T, test func(t *testing.T, l *lab)) {
	for _, method := range []string{"afpacket", "ebpf"} {
		t.Run(method, func(t *testing.T) {
			l := newLab(t)
			l.method = method
			test(t, l)
		})
	}
}

// capture returns the records of whatever send sends.
func (l *lab) capture(send func(*process), args ...string) ([]record, *process) {
	l.t.Helper()
	flows := temp(l.t, "flows.ipfix")
	p := l.run(append(args, "-w", flows)...)
	send(p)
	p.stop()
	return dump(l.t, flows), p
}

func (l *lab) sending(wire *netlab.Wire, frames ...[]byte) func(*process) {
	return func(*process) { Must(l.t, wire.Send(frames...)) }
}

func (l *lab) link(name string) *netlink.LinkAttrs {
	link, err := l.host.LinkByName(name)
	Must(l.t, err)
	return link.Attrs()
}

func (l *lab) ethtool(args ...string) string {
	return command(l.t, "ethtool", args...).start(l.host).wait(0).out.String()
}

// assortedFrames has many flows of each kind, in both directions where they are tunnelled.
func assortedFrames() (frames [][]byte) {
	for i := range 16 {
		h4, h6 := Header(fmt.Sprint("198.51.100.", i), netlab.Target4), Header(fmt.Sprint("2001:db8:1::", i), netlab.Target6)
		from4, from6, back := h4.Layer, h6.Layer, IPHeader{Src: h4.Dst, Dst: h4.Src}.Layer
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
			frames = append(frames, Ether(tunnel, from4, UDP(7, 8)), Ether(tunnel, back, UDP(8, 7)))
		}
		fragments := slices.Concat(h4.Fragments(400, UDP(11, 12), Payload(1000)), h6.Fragments(400, UDP(11, 12), Payload(1000)))
		slices.Reverse(fragments)
		for _, fragment := range slices.Concat(fragments, outer.Fragments(400, GTP(5, 1), from4, UDP(7, 8), Payload(1000))) {
			frames = append(frames, Ether(fragment))
		}
	}
	return slices.Concat(frames, frames)
}

var tunnels = map[string]Layer{
	"MPLS": MPLS(1, 2), "pseudowire": Stack(MPLS(3), Payload(4), MACs(3, 4)), "GRE": Stack(to4, GRE(0x2000, 1)),
	"ERSPAN": Stack(to4, ERSPAN(1), MACs(3, 4), VLAN(9)), "VXLAN": Stack(to6, VXLAN(1), MACs(3, 4)),
	"Geneve": Stack(VLAN(4), to4, Geneve(2), MACs(3, 4)), "GTP": Stack(to4, GTP(5, 1)), "IP in IP": to6,
}

var times = []string{"flowStartMilliseconds", "flowEndMilliseconds", "reverseFlowStartMilliseconds", "reverseFlowEndMilliseconds"}

func TestLiveCaptureEqualsFileInput(t *testing.T) {
	eachMethod(t, func(t *testing.T, l *lab) {
		wire, frames := l.port("eth1"), assortedFrames()
		want := without(flowsOf(t, pcapOf(t, frames...), "--biflow"), times...)
		for _, workers := range []string{"1", "4"} {
			got, p := l.capture(l.sending(wire, frames...), "-i", "eth1,index=1", "--workers", workers, "--biflow")
			p.says("workers="+workers, "1,120 received = 1,056 metered + 64 tunnel continuation", "0 dropped")
			Equal(t, "records with "+workers, without(got, times...), want)
		}
	})
}

func TestTunnelledTrafficSpreadsOverTheWorkers(t *testing.T) {
	eachMethod(t, func(t *testing.T, l *lab) {
		wire := l.port("eth1")
		for name, tunnel := range tunnels {
			var frames [][]byte
			for i := range 200 {
				frames = append(frames, Ether(tunnel, IP(fmt.Sprint("198.51.100.", i), netlab.Target4), UDP(1, 2)))
			}
			// Each worker has room for only half of the flows.
			records, p := l.capture(l.sending(wire, frames...), "-i", "eth1", "--workers", "4", "--max-flows", "400", "--cpus", "0")
			Equal(t, name+" flows", len(records), 200)
			p.says("200 made = 200 end of run")
		}
	})
}

func TestInterruptSealsTheFile(t *testing.T) {
	eachMethod(t, func(t *testing.T, l *lab) {
		wire, dir := l.port("eth1"), t.TempDir()
		p := l.run("-i", "eth1", "--out-dir", dir)
		Must(t, wire.Send(Ether(to4, UDP(1, 2))))
		Equal(t, "promiscuous during the run", l.link("eth1").Promisc > 0, true)
		Must(t, p.Process.Signal(os.Interrupt))
		p.wait(0)
		Equal(t, "promiscuity afterwards", l.link("eth1").Promisc, 0)
		run(t, probe, "verify", "--ca", cert, dir)
		Equal(t, "interfaces", table(dump(t, "--all", dir), "interfaceName"), "eth1")
		Equal(t, "flows", table(dump(t, dir), "packetDeltaCount", "ingressInterface"), fmt.Sprint("1 ", l.link("eth1").Index))
	})
}

func TestFlowsLeaveOnASilentLink(t *testing.T) {
	eachMethod(t, func(t *testing.T, l *lab) {
		wire, collector := l.port("eth1"), listenUDP(t, l.host.Do)
		p := l.run("-i", "eth1", "--export", collector.url, "--idle-timeout", "200ms")
		Must(t, wire.Send(Ether(to4, UDP(1, 2))))
		Equal(t, "packets and reason", table(collector.await(t, 1), "packetDeltaCount", "flowEndReason"), "1 1")
		p.stop().says("1 made = 1 idle timeout")
	})
}

// figure returns the number before a word in what the process has said.
func (p *process) figure(word string) int {
	p.t.Helper()
	m := regexp.MustCompile(`([\d,]+) ` + word).FindStringSubmatch(p.err.String())
	if m == nil {
		p.t.Fatalf("no figure for %q in\n%s", word, &p.err)
	}
	n, err := strconv.Atoi(strings.ReplaceAll(m[1], ",", ""))
	Must(p.t, err)
	return n
}

func TestOverloadIsCountedExactly(t *testing.T) {
	eachMethod(t, func(t *testing.T, l *lab) {
		wire, burst := l.port("eth1"), slices.Repeat(assortedFrames()[:5], 4000)
		records, p := l.capture(func(p *process) {
			Must(t, errors.Join(wire.Send(burst...), p.Process.Signal(syscall.SIGSTOP), wire.Send(burst...), p.Process.Signal(syscall.SIGCONT), wire.Send(burst...)))
		}, "-i", "eth1", "--ring-size", "32KB", "--workers", "2")
		Equal(t, "some were dropped", p.figure("dropped") > 0, true)
		Equal(t, "received + dropped", p.figure("received")+p.figure("dropped"), 3*len(burst))
		Equal(t, "packets in records", int(packetsIn(records)), p.figure("received"))
	})
}

func TestCaptureSurvivesItsLink(t *testing.T) {
	for _, workers := range []string{"1", "2"} {
		eachMethod(t, func(t *testing.T, l *lab) {
			wire, frame := l.port("eth1"), Ether(to4, UDP(1, 2))
			records, p := l.capture(func(p *process) {
				resumed := func(n int) {
					Equal(t, "capture resumed", eventually(func() bool { return strings.Count(p.err.String(), "capture resumed") >= n }), true)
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
			Equal(t, "flows", table(records, "ingressInterface", "packetDeltaCount"), "7 3")
		})
	}
}

// loopbackDatagrams sends n datagrams to a socket on the host's loopback
// interface, and waits for each to arrive.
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
		err = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, segment) })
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
	eachMethod(t, func(t *testing.T, l *lab) {
		records, p := l.capture(func(*process) { l.loopbackDatagrams(5, 72, 0) }, "-i", "lo")
		p.says("5 received = 5 metered")
		Equal(t, "flows", table(records, "packetDeltaCount", "octetDeltaCount"), "5 500")
		Equal(t, "generic mode is named", strings.Contains(p.err.String(), "generic mode"), l.method == "ebpf")
	})
}

func TestMergedPacketsCountAsTheirSegments(t *testing.T) {
	l := newLab(t)
	records, p := l.capture(func(*process) { l.loopbackDatagrams(1, 9500, 1000) }, "-i", "lo")
	p.says("10 received = 10 metered", "9 of those frames came merged")
	Equal(t, "flows", table(records, "packetDeltaCount", "octetDeltaCount"), fmt.Sprint("10 ", 9500+10*28))
}

func TestTunDevice(t *testing.T) {
	l := newLab(t)
	tun := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tun1"}, Mode: netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1}
	Must(t, l.host.Do(func() error { return netlink.LinkAdd(tun) }))
	t.Cleanup(func() { _ = tun.Fds[0].Close() })
	Must(t, errors.Join(l.host.Raise("tun1"), l.host.Assign("tun1", netlab.Target4+"/32")))
	records, _ := l.capture(func(*process) {
		_, err := tun.Fds[0].Write(Build(to4, UDP(1, 2)))
		Must(t, err)
	}, "-i", "tun1", "--workers", "2")
	Equal(t, "flows", table(records, "destinationTransportPort", "octetDeltaCount", "sourceMacAddress"), "2 28")
	command(t, probe, "run", "-i", "tun1", "--capture", "ebpf", "-w", temp(t, "f")).start(l.host).wait(1).says("no Ethernet device", "--capture afpacket")
}

func TestTheXDPHookIsNeverTakenAndNeverKept(t *testing.T) {
	l := newLab(t)
	l.method = "ebpf"
	l.port("eth1")
	first := l.run("-i", "eth1", "-w", temp(t, "f"))
	owner := l.link("eth1").Xdp.ProgId
	second := command(t, probe, "run", "-i", "eth1", "--capture", "ebpf", "-w", temp(t, "f")).start(l.host).wait(1).says("another program is on its XDP hook")
	Equal(t, "lines", strings.Count(second.err.String(), "\n"), 1)
	command(t, probe, "check", "-i", "eth1", "--capture", "ebpf").start(l.host).wait(1).says("taken by program")
	Equal(t, "program on the hook", l.link("eth1").Xdp.ProgId, owner)
	hooked := func() (n int) {
		Must(t, l.host.Do(func() error {
			tc, err := link.QueryPrograms(link.QueryOptions{Target: l.link("eth1").Index, Attach: ebpf.AttachTCXEgress})
			if err == nil {
				n = len(tc.Programs)
			}
			return err
		}))
		return n + int(min(l.link("eth1").Xdp.ProgId, 1))
	}
	Equal(t, "programs while running", hooked(), 2)
	Must(t, first.Process.Kill())
	Equal(t, "none is left after kill -9", eventually(func() bool { return hooked() == 0 }), true)
}

func TestMirrorSwitchesOffloadsAndDropsFrames(t *testing.T) {
	eachMethod(t, func(t *testing.T, l *lab) {
		wire := l.port("eth1")
		l.ethtool("-K", "eth1", "gro", "on")
		flag, feature := "gro", "generic-receive-offload"
		if l.method == "ebpf" {
			flag, feature = "rxvlan", "rx-vlan-offload"
		}
		remedy := "ethtool -K eth1 " + flag + " off"
		_, p := l.capture(func(*process) {}, "-i", "eth1")
		p.says(remedy)
		command(t, probe, "check", "-i", "eth1", "--capture", l.method).start(l.host).wait(0).says(remedy, "veth", "available")

		behind := temp(t, "behind.ipfix")
		observer := command(t, probe, "run", "-i", "eth1", "-w", behind).start(l.host).await("capturing")
		records, p := l.capture(func(*process) {
			Equal(t, "off during the run", strings.Contains(l.ethtool("-k", "eth1"), "\n"+feature+": off"), true)
			Must(t, wire.Send(Ether(to4, UDP(1, 2))))
		}, "-i", "eth1", "--mirror")
		Equal(t, "flows", len(records), 1)
		Equal(t, "warnings", strings.Count(p.err.String(), "WARN"), 0)
		Equal(t, "on afterwards", strings.Contains(l.ethtool("-k", "eth1"), "\n"+feature+": on"), true)
		Equal(t, "the frame reached the host", observer.stop().figure("received") == 1, l.method == "afpacket")
	})
}

func TestMissingCapabilitiesAreNamed(t *testing.T) {
	l, flows := newLab(t), filepath.Join(publicDir(t), "flows.ipfix")
	l.port("eth1")
	for _, flags := range []string{"--capture ebpf", "--workers 2"} {
		p := command(t, probe, append(strings.Fields(flags), "run", "-i", "eth1", "-w", flows, "--no-sign")...).asNobody()
		p.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_NET_RAW}
		p.start(l.host).wait(1).says("grant CAP_BPF")
		Equal(t, "lines", strings.Count(p.err.String(), "\n"), 1)
	}
	Must(t, l.host.LinkSetDown(netlab.Named("eth1")))
	command(t, probe, "check", "-i", "eth1").asNobody().start(l.host).wait(1).says("CAP_NET_RAW", "run as root", "ip link set eth1 up")
}
