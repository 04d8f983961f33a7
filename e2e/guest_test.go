package e2e_test

import (
	"bytes"
	"errors"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
)

// emulatedNICs are the models of NIC that kernels/run has given its guest, and is empty elsewhere. There are two NICs
// of each model, joined by a hub that leads nowhere else.
var emulatedNICs = strings.Fields(os.Getenv("PROBE_TEST_NICS"))

// nicPort is port for emulated NICs: until the test ends, the probe's host has one NIC of the lab's model, and the
// sender has the other.
func (l *lab) nicPort(name string) *netlab.Wire {
	l.t.Helper()
	for end, host := range []*netlab.Host{l.host, l.sender} {
		// kernels/run gives the NICs these addresses.
		address := net.HardwareAddr{2, 0xfc, 0, 0, byte(slices.Index(emulatedNICs, l.nicModel)), byte(end)}
		links, err := netlink.LinkList()
		Must(l.t, err)
		hasAddress := func(link netlink.Link) bool { return bytes.Equal(link.Attrs().PermHWAddr, address) }
		at := slices.IndexFunc(links, hasAddress)
		if at < 0 {
			l.t.Fatalf("there is no %s NIC with the address %v", l.nicModel, address)
		}
		giveBack, err := host.Borrow(links[at], name, l.mtu)
		Must(l.t, err)
		l.t.Cleanup(func() { Must(l.t, giveBack()) })
	}
	wire, err := l.sender.Wire(name)
	Must(l.t, errors.Join(err, l.host.Assign(name, netlab.Target4+"/32", netlab.Target6+"/128")))
	l.t.Cleanup(wire.Close)
	return wire
}

// arrivedOnNICs returns the number of frames that the NICs of the probe's host have received or discarded.
func (l *lab) arrivedOnNICs() (n int) {
	links, _ := l.host.LinkList() // the caller asks again
	for _, link := range links {
		if s := link.Attrs().Statistics; link.Attrs().Name != "lo" && link.Type() != "bond" {
			n += int(s.RxPackets + s.RxErrors)
		}
	}
	return n
}
