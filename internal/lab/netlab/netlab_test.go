package netlab_test

import (
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestAHostHasNoWayOut(t *testing.T) {
	host := Host(t)
	wire, err := host.Mirror(Host(t), "eth1")
	Must(t, err)
	defer wire.Close()
	links, err := host.LinkList()
	Must(t, err)
	Equal(t, "links: the loopback and the port", len(links), 2)
	routes, err := host.RouteList(nil, netlink.FAMILY_V4)
	Must(t, err)
	Equal(t, "routes", len(routes), 0)

	frame := Ether(IP("192.0.2.1", netlab.Target4), UDP(1, 2))
	Must(t, wire.Send(slices.Repeat([][]byte{frame}, 300)...))
	link, err := host.LinkByName("eth1")
	Must(t, err)
	Equal(t, "frames received", link.Attrs().Statistics.RxPackets, 300)
	Equal(t, "frames sent", link.Attrs().Statistics.TxPackets, 0)
}
