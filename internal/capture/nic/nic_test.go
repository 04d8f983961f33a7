package nic

import (
	"fmt"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	. "flowprobe/internal/lab/testenv"
)

// In each case the NIC has missed 10 frames, had no buffer for 200, and got
// 3,000 that were too long.
func TestEachLossOfANICCountsOnce(t *testing.T) {
	type own = map[string]uint64
	for _, c := range []struct {
		driver string
		link   netlink.LinkStatistics
		own    own
	}{
		{
			"e1000e", netlink.LinkStatistics{RxMissedErrors: 210, RxLengthErrors: 3000},
			own{"rx_missed_errors": 210, "rx_no_buffer_count": 999, "rx_long_length_errors": 3000},
		},
		{"igb", netlink.LinkStatistics{RxMissedErrors: 10, RxFifoErrors: 210, RxLengthErrors: 3000}, nil},
		{
			"ixgbe", netlink.LinkStatistics{RxMissedErrors: 10},
			own{"rx_missed_errors": 10, "rx_no_dma_resources": 200, "rx_long_length_errors": 3000},
		},
		{
			"i40e", netlink.LinkStatistics{RxDropped: 200},
			own{"port.rx_dropped": 10, "rx_dropped": 200, "port.rx_oversize": 3000},
		},
		{
			"i40e", netlink.LinkStatistics{RxMissedErrors: 200},
			own{"port.rx_discards": 10, "rx_missed_errors": 200, "port.rx_oversize": 1000, "rx_dropped": 2000},
		},
		{
			"ice", netlink.LinkStatistics{RxMissedErrors: 10, RxDropped: 200},
			own{"rx_dropped.nic": 10, "rx_dropped": 200, "rx_oversize.nic": 3000},
		},
		{
			"mlx5_core", netlink.LinkStatistics{RxMissedErrors: 200, RxLengthErrors: 3000},
			own{"rx_discards_phy": 10, "rx_out_of_buffer": 200, "rx_xdp_drop": 999},
		},
		{
			"other",
			netlink.LinkStatistics{
				RxMissedErrors: 10, RxFifoErrors: 200, RxOverErrors: 200, RxLengthErrors: 3000, RxDropped: 999,
			},
			nil,
		},
	} {
		losses := sumLosses(c.driver, &c.link, c.own)
		Equal(t, c.driver+": all losses", losses.Total(), 3210)
		Equal(t, c.driver+": too long", losses[TooLong], 3000)
	}
}

func TestACounterThatWasResetCountsFromZero(t *testing.T) {
	Equal(t, "losses", Losses{15, 3, 7}.Since(Losses{10, 100, 7}), Losses{5, 3, 0})
}

func TestJumboFramesAreNotAdvisedWhereTheyCostNativeXDP(t *testing.T) {
	const noDevice = 1 << 30 // so the kernel tells nothing
	for _, c := range []struct {
		driver      string
		multiBuffer bool
		mtu         int
		want        string
	}{
		{"ixgbe", true, 1500, "mtu 3000"}, {"ice", true, 3000, ""}, {"ixgbe", true, 3100, "mtu 3000"},
		{"igc", true, 1500, "use --capture afpacket"}, {"igc", true, 3000, "mtu 1500"},
		{"i40e", true, 9000, "mtu 3000, or use --capture afpacket"},
		{"mlx5_core", true, 1500, "mtu 9000"}, {"mlx5_core", true, 9000, ""}, {"mlx5_core", false, 1500, "mtu 3000"},
		{"e1000e", true, 1500, "mtu 9000"},
	} {
		warning := adviseMTU("eth1", c.mtu, nativeMTU(noDevice, c.driver, c.multiBuffer)).warning
		if !strings.Contains(warning, c.want) || (warning == "") != (c.want == "") {
			t.Errorf("%+v gives %q", c, warning)
		}
	}
}

func TestTheDevicesUnderAnInterface(t *testing.T) {
	attrs := func(name string, index, master, parent int) netlink.LinkAttrs {
		return netlink.LinkAttrs{Name: name, Index: index, MasterIndex: master, ParentIndex: parent, NetNsID: -1}
	}
	all := []netlink.Link{
		&netlink.Bond{LinkAttrs: attrs("bond0", 1, 0, 0)},
		&netlink.Vlan{LinkAttrs: attrs("bond0.7", 2, 0, 1)},
		&netlink.Device{LinkAttrs: attrs("eth1", 3, 1, 0)},
		&netlink.Veth{LinkAttrs: attrs("veth", 4, 1, 5)},
		&netlink.Veth{LinkAttrs: attrs("peer", 5, 0, 4)},
	}
	describe := func(link netlink.Link) (text string) {
		for _, d := range stack(link, Receiver, all, maxNesting) {
			text += fmt.Sprint(d.Name, " ", []string{"receives", "bonds", "below"}[d.Role], "; ")
		}
		return text
	}
	Equal(t, "a bond", describe(all[0]), "bond0 bonds; eth1 receives; veth receives; ")
	Equal(t, "a VLAN on it", describe(all[1]), "bond0.7 receives; bond0 below; eth1 below; veth below; ")
}
