package nic

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// OneBufferMTU is an MTU that most drivers take in native XDP if each frame has
// to fit one buffer. Their exact limits lie a little above it.
const OneBufferMTU = 3000

// Kernels before 6.3 cannot be asked about a driver. These drivers have native
// XDP there, and the second group also takes frames of several buffers.
var (
	oneBufferDrivers   = []string{"ixgbe", "ixgbevf", "i40e", "ice", "igb", "igc", "virtio_net"}
	multiBufferDrivers = []string{"mlx5_core", "bnxt_en", "veth"}
)

// anyMTU stands for no limit.
const anyMTU = math.MaxInt

// nativeMTU returns the highest MTU that is known to leave a device its native
// XDP. multiBuffer says that the kernel lets our program take jumbo frames.
func nativeMTU(index int, driver string, multiBuffer bool) int {
	const (
		basic   = 1 << 0 // NETDEV_XDP_ACT_BASIC
		scatter = 1 << 5 // NETDEV_XDP_ACT_RX_SG
	)
	// limited says that the device has native XDP, but only for frames that fit one buffer.
	limited := slices.Contains(oneBufferDrivers, driver) || slices.Contains(multiBufferDrivers, driver) && !multiBuffer
	if features, ok := xdpFeatures(index); ok {
		limited = features&basic != 0 && (features&scatter == 0 || !multiBuffer)
	}
	switch {
	case !limited:
		return anyMTU
	case driver == "igc":
		return 1500
	}
	return OneBufferMTU
}

// xdpFeatures returns a device's XDP feature flags from the generic netlink family "netdev".
// ok is false if the kernel cannot tell them.
func xdpFeatures(index int) (features uint64, ok bool) {
	const (
		getDevice         = 1 // NETDEV_CMD_DEV_GET
		version           = 1
		indexAttribute    = 1 // NETDEV_A_DEV_IFINDEX
		featuresAttribute = 3 // NETDEV_A_DEV_XDP_FEATURES
	)
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, false
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	header := []byte{getDevice, version, 0, 0}
	device := nl.NewRtAttr(indexAttribute, nl.Uint32Attr(uint32(index)))
	request.AddRawData(slices.Concat(header, device.Serialize()))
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
