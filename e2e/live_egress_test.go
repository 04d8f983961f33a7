package e2e_test

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestABridgeGivesEgressLists(t *testing.T) {
	t.Parallel()
	eachMethod(t, func(t *testing.T, l *lab) {
		if l.blindToOutbound() {
			return
		}
		snooping := false
		bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}, MulticastSnooping: &snooping}
		Must(t, l.host.LinkAdd(bridge))
		var flags []string
		for _, name := range []string{"in", "p1", "p2", "p3"} {
			Must(t, l.host.Connect(l.sender, name))
			Must(t, l.host.LinkSetMasterByIndex(netlab.Named(name), l.link("br0").Index))
			flags = append(flags, "-i", name)
		}
		Must(t, errors.Join(l.host.Raise("br0"), l.sender.Assign("p1", netlab.Target4+"/32")))
		index := func(name string) int { return l.link(name).Index }
		for mac, port := range map[byte]string{11: "p1", 12: "p2"} {
			address := net.HardwareAddr{2, 0, 0, 0, 0, mac}
			Must(t, l.host.NeighAdd(&netlink.Neigh{ // a static entry in the bridge's forwarding table
				LinkIndex: index(port), Family: unix.AF_BRIDGE, State: unix.NUD_NOARP,
				Flags: netlink.NTF_MASTER, HardwareAddr: address,
			}))
			Must(t, l.sender.LinkSetHardwareAddr(netlab.Named(port), address))
		}
		wire, err := l.sender.Wire("in")
		Must(t, err)
		defer wire.Close()
		Eventually(t, "the bridge forwards", func() bool {
			ports := command(t, "bridge", "link").start(l.host).wait(0).out.String()
			return strings.Count(ports, "state forwarding") == 4
		})

		toAllHosts := Ether(IP("192.0.2.1", "224.0.0.1"), UDP(1, 2))
		copy(toAllHosts, []byte{1, 0, 0x5e, 0, 0, 1})
		toP1, toP2 := Build(MACs(1, 11), To4, UDP(3, 4)), Build(MACs(1, 12), To4, UDP(3, 4)) // of one flow
		frames := slices.Repeat([][]byte{toAllHosts, toP1, toP2}, 50)
		for _, workers := range []string{"1", "4"} {
			flows := temp(t, "flows.ipfix")
			p := l.run(append(flags, "--workers", workers, "-w", flows)...)
			Must(t, wire.Send(frames...))
			p.stop().says("400 received = 150 metered + 250 egress copy")
			Equal(t, "records", egressOf(Dump(t, flows)), fmt.Sprintf(
				`100 0 %d %d {"semantic":"oneOrMoreOf","values":[%[2]d,%[3]d]}`+"\n"+
					`50 0 %[1]d %[2]d {"semantic":"allOf","values":[%[2]d,%[3]d,%[4]d]}`,
				index("in"), index("p1"), index("p2"), index("p3")))
			members := fmt.Sprintf(" ie: (14) egressInterface 1 : %d 2 : %d", index("p1"), index("p2"))
			Contains(t, singleSpaced(ipfixDump(t, flows)),
				"count: 3 semantic: 3-allOf"+members, "count: 2 semantic: 2-oneOrMoreOf"+members)
		}
	})
}

func TestPortsThatMirrorEgress(t *testing.T) {
	t.Parallel()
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
			Must(t, tx.Send(Ether(MPLS(5), To4, UDP(1, 2))))
			Must(t, rx.Send(Ether(VLAN(5), To4, UDP(1, 2))))
			Must(t, unwatched.Send(Ether(To4, UDP(7, 7))))
			Must(t, own.Send(Ether(IP("198.51.100.1", "192.0.2.1"), UDP(3, 4))))
		}, "-i", "rx,index=10", "-i", "tx,index=20,dir=out", "--workers", "3")
		want := `1 0 10 20 {"semantic":"undefined","values":[20]}`
		if !l.blindToOutbound() {
			want += "\n" + `1 1 0 10 {"semantic":"undefined","values":[10]}`
		}
		Equal(t, "records", egressOf(records), want)
	})
}

// egressOf returns a Table of the records' packets, direction and interfaces.
func egressOf(records []Record) string {
	return Table(records,
		"packetDeltaCount", "flowDirection", "ingressInterface", "egressInterface", "egressInterfaceList")
}
