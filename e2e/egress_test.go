package e2e_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/internal/flow"
	"flowprobe/internal/netlab"
	. "flowprobe/internal/testenv"
	. "flowprobe/internal/traffic"
)

func egressOf(records []record) string {
	return table(records, "packetDeltaCount", "flowDirection", "ingressInterface", "egressInterface", "egressInterfaceList")
}

func TestABridgeGivesEgressLists(t *testing.T) {
	eachMethod(t, func(t *testing.T, l *lab) {
		snooping := false
		Must(t, l.host.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}, MulticastSnooping: &snooping}))
		var flags []string
		for _, name := range []string{"in", "p1", "p2", "p3"} {
			Must(t, errors.Join(l.host.Connect(l.sender, name), l.host.LinkSetMasterByIndex(netlab.Named(name), l.link("br0").Index)))
			flags = append(flags, "-i", name)
		}
		Must(t, errors.Join(l.host.Raise("br0"), l.sender.Assign("p1", netlab.Target4+"/32")))
		index := func(name string) int { return l.link(name).Index }
		for mac, port := range map[byte]string{11: "p1", 12: "p2"} {
			Must(t, l.host.NeighAdd(&netlink.Neigh{LinkIndex: index(port), Family: unix.AF_BRIDGE, State: unix.NUD_NOARP,
				Flags: netlink.NTF_MASTER, HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, mac}}))
			Must(t, l.sender.LinkSetHardwareAddr(netlab.Named(port), net.HardwareAddr{2, 0, 0, 0, 0, mac}))
		}
		wire, err := l.sender.Wire("in")
		Must(t, err)
		defer wire.Close()
		Equal(t, "the bridge forwards", eventually(func() bool {
			return strings.Count(command(t, "bridge", "link").start(l.host).wait(0).out.String(), "state forwarding") == 4
		}), true)

		toAllHosts := Ether(IP("192.0.2.1", "224.0.0.1"), UDP(1, 2))
		copy(toAllHosts, []byte{1, 0, 0x5e, 0, 0, 1})
		frames := slices.Repeat([][]byte{toAllHosts, Build(MACs(1, 11), to4, UDP(3, 4)), Build(MACs(1, 12), to4, UDP(3, 4))}, 50)
		for _, workers := range []string{"1", "4"} {
			flows := temp(t, "flows.ipfix")
			p := l.run(append(flags, "--workers", workers, "-w", flows)...)
			Must(t, wire.Send(frames...))
			p.stop().says("400 received = 150 metered + 250 egress copy")
			Equal(t, "records", egressOf(dump(t, flows)), fmt.Sprintf(
				`100 0 %d %d {"semantic":"oneOrMoreOf","values":[%[2]d,%[3]d]}`+"\n"+`50 0 %[1]d %[2]d {"semantic":"allOf","values":[%[2]d,%[3]d,%[4]d]}`,
				index("in"), index("p1"), index("p2"), index("p3")))
			shown := strings.Join(strings.Fields(ipfixDump(t, flows)), " ")
			for _, list := range []string{"count: 3 semantic: 3-allOf", "count: 2 semantic: 2-oneOrMoreOf"} {
				list += fmt.Sprintf(" ie: (14) egressInterface 1 : %d 2 : %d", index("p1"), index("p2"))
				Equal(t, "ipfixDump shows "+list, strings.Contains(shown, list), true)
			}
		}
	})
}

func TestPortsThatMirrorEgress(t *testing.T) {
	eachMethod(t, func(t *testing.T, l *lab) {
		rx, tx := l.port("rx"), l.port("tx")
		l.port("other")
		own, err := l.host.Wire("rx")
		Must(t, errors.Join(err, l.sender.Assign("rx", "192.0.2.1/32")))
		defer own.Close()
		unwatched, err := l.sender.Wire("other")
		Must(t, err)
		defer unwatched.Close()
		records, _ := l.capture(func(*process) {
			Must(t, errors.Join(tx.Send(Ether(MPLS(5), to4, UDP(1, 2))), rx.Send(Ether(VLAN(5), to4, UDP(1, 2))),
				unwatched.Send(Ether(to4, UDP(7, 7))), own.Send(Ether(IP("198.51.100.1", "192.0.2.1"), UDP(3, 4)))))
		}, "-i", "rx,index=10", "-i", "tx,index=20,dir=out", "--workers", "3")
		Equal(t, "records", egressOf(records), `1 0 10 20 {"semantic":"undefined","values":[20]}`+"\n"+`1 1 0 10 {"semantic":"undefined","values":[10]}`)
	})
}

// seen makes a packet that arrives on interface n, or leaves by interface -n.
func seen(n int, frame []byte) Packet {
	return Packet{Time: epoch, Data: frame, Interface: uint32(max(n, -n) - 1), Outbound: n < 0}
}

func TestEgressListsFromFiles(t *testing.T) {
	plain, labelled := Ether(to4, UDP(1, 2)), Ether(MPLS(7), to4, UDP(1, 2))
	group := Ether(IP("192.0.2.1", "233.252.0.1"), UDP(1, 2))
	for want, packets := range map[string][]Packet{
		`1 0 1 2 {"semantic":"allOf","values":[2,3]}`:                                                            {seen(-3, labelled), seen(-2, plain), seen(1, Ether(VLAN(5), to4, UDP(1, 2)))},
		`2 0 1 2 {"semantic":"oneOrMoreOf","values":[2,3]}`:                                                      {seen(1, plain), seen(-3, plain), seen(-2, plain), seen(1, plain), seen(-3, plain)},
		`2 1 0 2 {"semantic":"oneOrMoreOf","values":[2,3]}`:                                                      {seen(-2, plain), seen(-3, plain)},
		`2 1 0 2 {"semantic":"allOf","values":[2,3]}`:                                                            {seen(-2, group), seen(-2, group), seen(-3, group), seen(-3, group)},
		`1 0 1 3 {"semantic":"undefined","values":[3]}` + "\n" + `1 0 2 4 {"semantic":"undefined","values":[4]}`: {seen(1, plain), seen(-3, plain), seen(2, plain), seen(-4, plain)},
	} {
		Equal(t, "records", egressOf(flowsOf(t, Write(t, "in.pcapng", PcapngOf(packets)))), want)
	}

	ip, f := Build(to4, UDP(1, 2)), Pcapng{Order: binary.LittleEndian}
	sll := func(kind byte) []byte {
		return f.Packet(0, 0, slices.Concat([]byte{0, kind}, make([]byte, 12), []byte{8, 0}, ip))
	}
	sll2 := func(kind, index byte) []byte {
		return f.Packet(0, 0, slices.Concat([]byte{8, 0, 0, 0, 0, 0, 0, index, 0, 1, kind}, make([]byte, 9), ip))
	}
	Equal(t, "SLL", egressOf(flowsOf(t, Write(t, "in", slices.Concat(f.Section(), f.Interface(113), sll(0), sll(4))))),
		`1 0 1 1 {"semantic":"undefined","values":[1]}`)
	Equal(t, "SLL2", egressOf(flowsOf(t, Write(t, "in", slices.Concat(f.Section(), f.Interface(276), sll2(0, 9), sll2(4, 8), sll2(4, 4))))),
		`1 0 9 4 {"semantic":"allOf","values":[4,8]}`)
}

func TestEgressListsHoldWithOtherFeatures(t *testing.T) {
	var packets []Packet
	for i := range 4000 {
		h := Header("192.0.2.1", "233.252.0.1")
		h.ID = uint16(i + 1)
		for _, n := range []int{1, -2, -3} {
			p := seen(n, Ether(h.Layer, UDP(1, uint16(i%2))))
			p.Time = epoch.Add(time.Duration(i) * time.Millisecond)
			packets = append(packets, p)
		}
	}
	capture := Write(t, "in.pcapng", PcapngOf(packets))
	for flags, want := range map[string]uint64{"--active-timeout 300ms": 4000, "--dedup 1ms": 4000, "--biflow": 4000, "--sample 10": 400} {
		records := flowsOf(t, capture, strings.Fields(flags)...)
		Equal(t, flags+" packets", packetsIn(records), want)
		for _, r := range records {
			Equal(t, flags+" list", r.get("ingressInterface", "egressInterfaceList"), `1 {"semantic":"allOf","values":[2,3]}`)
		}
	}

	reply := Ether(IP(netlab.Target4, "192.0.2.1"), TCP(2, 1, flow.SYN|flow.ACK, 0))
	host := Write(t, "host.pcapng", PcapngOf([]Packet{seen(1, Ether(to4, TCP(1, 2, flow.SYN, 0))), seen(-1, reply)}))
	Equal(t, "a host's own biflow", table(flowsOf(t, host, "--biflow"), "packetDeltaCount", "reversePacketDeltaCount", "reverseEgressInterface"), "1 1 1")
}
