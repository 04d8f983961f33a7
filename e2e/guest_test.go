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

// emulatedCards are the kinds of card that kernels/run has given its guest. Of
// each there are two, joined by a hub that leads nowhere else.
var emulatedCards = strings.Fields(os.Getenv("PROBE_TEST_CARDS"))

// cardPort gives the probe's host one card of the lab's kind, and the sender the other.
func (l *lab) cardPort(name string) *netlab.Wire {
	l.t.Helper()
	for end, host := range []*netlab.Host{l.host, l.sender} {
		address := net.HardwareAddr{2, 0xfc, 0, 0, byte(slices.Index(emulatedCards, l.card)), byte(end)}
		links, err := netlink.LinkList()
		Must(l.t, err)
		at := slices.IndexFunc(links, func(link netlink.Link) bool { return bytes.Equal(link.Attrs().PermHWAddr, address) })
		if at < 0 {
			l.t.Fatalf("there is no %s card %v", l.card, address)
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

// arrivedOnCards returns the frames that the cards of the probe's host have taken or discarded.
func (l *lab) arrivedOnCards() (n int) {
	links, _ := l.host.LinkList() // the caller asks again
	for _, link := range links {
		if s := link.Attrs().Statistics; link.Attrs().Name != "lo" && link.Type() != "bond" {
			n += int(s.RxPackets + s.RxErrors)
		}
	}
	return n
}
