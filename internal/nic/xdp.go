package nic

import (
	"encoding/binary"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// OneBufferMTU is about the most that drivers take in native XDP if each frame
// has to fit one buffer.
const OneBufferMTU = 3000

// Kernels before 6.3 cannot be asked about a driver. These drivers have native
// XDP there, and the second group also takes frames of several buffers.
var (
	oneBufferDrivers   = []string{"ixgbe", "ixgbevf", "i40e", "ice", "igb", "igc", "virtio_net"}
	multiBufferDrivers = []string{"mlx5_core", "bnxt_en", "veth"}
)

// refusesJumboXDP reports whether jumbo frames cost a device its native XDP.
// multiBuffer says that the kernel lets our program take such frames.
func refusesJumboXDP(index int, driver string, multiBuffer bool) bool {
	const basic, scatter = 1 << 0, 1 << 5 // NETDEV_XDP_ACT_BASIC and _RX_SG
	if features, told := xdpFeatures(index); told {
		return features&basic != 0 && (features&scatter == 0 || !multiBuffer)
	}
	return slices.Contains(oneBufferDrivers, driver) || slices.Contains(multiBufferDrivers, driver) && !multiBuffer
}

// xdpFeatures asks the kernel's netdev family.
func xdpFeatures(index int) (features uint64, told bool) {
	const getDevice, indexAttribute, featuresAttribute = 1, 1, 3
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, false
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData(slices.Concat([]byte{getDevice, 1, 0, 0}, nl.NewRtAttr(indexAttribute, nl.Uint32Attr(uint32(index))).Serialize()))
	answers, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(answers) == 0 || len(answers[0]) < nl.SizeofGenlmsg {
		return 0, false
	}
	attributes, _ := nl.ParseRouteAttr(answers[0][nl.SizeofGenlmsg:]) // on failure there are none
	for _, a := range attributes {
		if a.Attr.Type == featuresAttribute && len(a.Value) == 8 {
			return binary.NativeEndian.Uint64(a.Value), true
		}
	}
	return 0, false
}
