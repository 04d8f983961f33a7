//go:build guest

// These tests need what only the guests of kernels/run have: emulated NICs, and bonding.

package e2e_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// eachNIC runs a test with the eBPF method on each model of emulated NIC.
func eachNIC(t *testing.T, test func(t *testing.T, l *lab)) {
	for _, model := range emulatedNICs {
		t.Run(model, func(t *testing.T) {
			l := newLab(t)
			l.nicModel = model
			l.method = "ebpf"
			l.mtu = 1500
			test(t, l)
		})
	}
}

func TestKnownFramesOnANICBecomeSignedFiles(t *testing.T) {
	t.Parallel()
	var frames [][]byte
	var want []string
	for i := range 20 {
		v4 := Header(fmt.Sprint("198.51.100.", i), netlab.Target4)
		v6 := Header(fmt.Sprint("2001:db8:1::", i+1), netlab.Target6)
		frames = append(frames,
			Ether(v4.Layer, UDP(1, 1), Payload(72)),
			Ether(v4.Layer, UDP(1, 1), Payload(1472)),
			Ether(VLAN(7), v6.Layer, TCP(1, 2, flow.ACK, 0)),
			Ether(MPLS(16, 17), v4.Layer, UDP(1, 3)),
			Ether(To4, ERSPAN(1), MACs(3, 4), v4.Layer, UDP(1, 4)))
		for _, fragment := range v4.Fragments(400, UDP(1, 5), Payload(992)) {
			frames = append(frames, Ether(fragment))
		}
		want = append(want, fmt.Sprint(v4.Src, " 1 2 1600"), fmt.Sprint(v6.Src, " 2 1 60 7"),
			fmt.Sprint(v4.Src, " 3 1 28"), fmt.Sprint(v4.Src, " 4 1 28"), fmt.Sprint(v4.Src, " 5 3 1060"))
	}
	slices.Sort(want)
	eachNIC(t, func(t *testing.T, l *lab) {
		wire, dir := l.port("eth1"), t.TempDir()
		p := command(t, probe, "run", "-i", "eth1", "--capture", "ebpf", "--mirror", "--workers", "2",
			"--out-dir", dir, "--rotate", "1s", "--idle-timeout", "10m", "--metrics", metricsAddress)
		p.start(l.host).await("capturing")
		l.deliver(wire, frames...)
		command(t, probe, "check", "-i", "eth1", "--capture", "ebpf").start(l.host).wait(0).
			says("a running probe captures here", "card's drops  none")
		p.stop().says("workers=2", "160 metered", " 0 dropped", " 0 discarded")
		p.saysOnlyIf(l.nicModel == "e1000e", "does not support XDP in native mode", "generic mode")
		run(t, probe, "verify", "--ca", cert, "--first", "1", dir).says("VERIFIED")
		got := Table(Dump(t, dir), "sourceIPv4Address", "sourceIPv6Address", "destinationTransportPort",
			"packetDeltaCount", "octetDeltaCount", "vlanId")
		Equal(t, "flows", got, strings.Join(want, "\n"))
	})
}

func TestTheNICsLossesAreReportedApartFromTheKernels(t *testing.T) {
	t.Parallel()
	eachMethod(t, func(t *testing.T, l *lab) {
		l.nicModel = "e1000e"
		l.mtu = 1500
		wire, dir := l.port("eth1"), t.TempDir()
		Must(t, l.sender.LinkSetMTU(netlab.Named("eth1"), 9000))
		frames := slices.Repeat([][]byte{Ether(To4, UDP(1, 2)), Ether(To4, UDP(1, 2), Payload(5000))}, 25)
		l.capture(l.sending(wire, frames[:6]...), "-i", "eth1") // earlier losses must not count in the next run

		p := l.run("-i", "eth1", "--mirror", "--out-dir", dir, "--rotate", "365d", "--metrics", metricsAddress)
		l.deliver(wire, frames...)
		Equal(t, "metric", l.metric(`card_drops_total{reason="too_long"}`), 25)
		Must(t, p.Process.Signal(syscall.SIGHUP))
		p.await("link=1:")
		l.deliver(wire, frames[:20]...)
		p.stop().says("35 metered", " 0 dropped", "35 discarded = 35 too long",
			"the card is discarding frames", "raise the MTU")
		run(t, probe, "verify", "--ca", cert, dir).says("the card discarded 25 frames", "the card discarded 10 frames")
		run(t, probe, "verify", "--ca", cert, "--format", "json", dir).says(`"too_long": 25`, `"missed": 0`)
		command(t, probe, "check", "-i", "eth1").start(l.host).finish().
			says("frames exceed the MTU of 1500: ip link set eth1 mtu 9000")
	})
}

func TestJumboFramesAndNativeXDP(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.nicModel = "virtio-net"
	l.method = "ebpf"
	l.port("eth1")
	_, p := l.capture(func(*process) {}, "-i", "eth1")
	refused := !nic.KernelAtLeast(6, 3)
	p.saysOnlyIf(refused, "generic mode")
	if refused {
		p.says("virtio_net: MTU too large", "builds a socket buffer")
	}
	check := func() *process {
		return command(t, probe, "check", "-i", "eth1", "--capture", "ebpf").start(l.host).wait(0)
	}
	check().saysOnlyIf(refused, "refuses native XDP with jumbo frames")
	link := netlab.Named("eth1")
	Must(t, errors.Join(l.host.LinkSetDown(link), l.host.LinkSetMTU(link, 1500), l.host.LinkSetUp(link)))
	check().saysOnlyIf(!refused, "mtu 9000") // jumbo frames are advised only where they keep native XDP
}

// enslave makes a port a member of bond0, which it creates if need be.
func (l *lab) enslave(name string) {
	if _, err := l.host.LinkByName("bond0"); err != nil {
		bond := netlink.NewLinkBond(netlink.LinkAttrs{Name: "bond0", MTU: l.mtu, TxQLen: -1})
		Must(l.t, errors.Join(l.host.LinkAdd(bond), l.host.Raise("bond0")))
	}
	member := netlab.Named(name)
	Must(l.t, errors.Join(l.host.LinkSetDown(member), l.host.LinkSetMasterByIndex(member, l.link("bond0").Index)))
}

func TestBondsAreCapturedOnTheirMembers(t *testing.T) {
	t.Parallel()
	var frames [][]byte
	for i := range 300 { // GRO would merge these
		h := Header("192.0.2.1", netlab.Target4)
		h.ID = uint16(i)
		frame := Ether(VLAN(7), h.Layer, TCP(1, 2, flow.ACK, uint32(1000*i)), Payload(1000))
		frames = append(frames, withChecksum(frame))
	}
	eachMethod(t, func(t *testing.T, l *lab) {
		l.nicModel = "e1000e"
		l.mtu = 1500
		first := l.port("eth1")
		l.nicModel = "virtio-net"
		second := l.port("eth2")
		l.enslave("eth1")
		flag, feature := "gro", "generic-receive-offload"
		if l.method == "ebpf" {
			flag, feature = "rxvlan", "rx-vlan-offload"
		}
		isOn := func() bool { return strings.Contains(l.ethtool("-k", "eth1"), "\n"+feature+": on") }
		command(t, probe, "check", "-i", "bond0", "--capture", l.method).start(l.host).finish().
			says("eth1, under bond0", "ethtool -K eth1 "+flag+" off")
		_, p := l.capture(func(*process) {}, "-i", "bond0")
		p.says("ethtool -K eth1 " + flag + " off")

		records, _ := l.capture(func(*process) {
			Equal(t, "on during the run", isOn(), false)
			l.deliver(first, frames...)
			l.enslave("eth2")
			l.deliver(second, frames...)
			Must(t, l.host.LinkSetNoMaster(netlab.Named("eth1")))
			Eventually(t, "on once it has left the bond", isOn)
			Eventually(t, "unhooked once it has left the bond", func() bool { return !l.link("eth1").Xdp.Attached })
		}, "-i", "bond0,index=40", "--mirror", "--workers", "2")
		got := Table(records, "packetDeltaCount", "octetDeltaCount", "vlanId", "ingressInterface")
		Equal(t, "flows", got, "600 624000 7 40")

		records, _ = l.capture(l.sending(second, frames[0]),
			"-i", "bond0,dir=out", "--mirror", "--idle-timeout", "10ms")
		got = Table(records, "flowDirection", "egressInterface")
		Equal(t, "outbound, by the bond's own index", got, fmt.Sprint("1 ", l.link("bond0").Index))
	})
}

func TestABondsMembersAreReleasedWithItAndNoDeviceAboveClaimsThem(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.method = "ebpf"
	l.mtu = 1500
	wire := l.port("eth1")
	l.enslave("eth1")
	attrs := netlink.LinkAttrs{Name: "bond0.7", ParentIndex: l.link("bond0").Index, TxQLen: -1}
	above := &netlink.Vlan{LinkAttrs: attrs, VlanId: 7}
	Must(t, errors.Join(l.host.LinkAdd(above), l.host.Raise("bond0.7")))
	l.nicModel = "veth" // any model makes deliver wait for the link, which has just been down
	records, _ := l.capture(func(*process) {
		l.deliver(wire, Ether(To4, UDP(1, 2)))
		Must(t, l.host.LinkDel(netlab.Named("bond0")))
		Eventually(t, "the member is released", func() bool {
			return !l.link("eth1").Xdp.Attached && l.link("eth1").Promisc == 0
		})
	}, "-i", "bond0,index=1", "-i", "bond0.7,index=2,dir=out", "--mirror")
	Equal(t, "flows", Table(records, "ingressInterface", "flowDirection"), "1 0")
}

// withChecksum fills in the TCP checksum of an IPv4 frame with one VLAN tag, since GRO merges only valid segments.
func withChecksum(frame []byte) []byte {
	const ip, tcp = 18, 38 // offsets
	// The pseudo-header has the protocol, the TCP length and the addresses, which the TCP header follows directly.
	sum := flow.TCP + len(frame) - tcp
	for i := ip + 12; i < len(frame); i += 2 {
		sum += int(binary.BigEndian.Uint16(frame[i:]))
	}
	binary.BigEndian.PutUint16(frame[tcp+16:], ^uint16((sum-1)%0xffff+1))
	return frame
}
