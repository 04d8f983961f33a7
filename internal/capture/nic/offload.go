// Package nic inspects and tunes network interfaces for capture. It finds the devices under an
// interface, reads their loss counters, switches their offloads, and makes the findings of
// `probe check`.
package nic

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"flowprobe/internal/host/capability"
)

// Offload is a feature of a NIC or driver that distorts what a probe sees.
type Offload struct {
	Flag    string // ethtool's name
	Harm    string // what it does to the frames, as a message for the user
	feature string // the kernel's name
	// The capture methods that it affects. GRO spares XDP, since it runs later. VLAN offload
	// spares AF_PACKET, which is told of the stripped tag.
	afPacket, xdp bool
}

var offloads = []Offload{
	{"gro", "GRO merges packets before they are seen", "rx-gro", true, false},
	{"rx-gro-hw", "the card merges packets before they are seen", "rx-gro-hw", true, true},
	{"lro", "LRO merges packets before they are seen", "rx-lro", true, true},
	{"rxvlan", "VLAN offload hides tags from XDP", "rx-vlan-hw-parse", false, true},
	{"rx-vlan-stag-hw-parse", "VLAN offload hides service tags from XDP", "rx-vlan-stag-hw-parse", false, true},
}

// Remedy returns the command that switches the offload off.
func (o Offload) Remedy(name string) string { return fmt.Sprintf("ethtool -K %s %s off", name, o.Flag) }

// Harmful returns the device's offloads that are on, and that affect capture by XDP or, if xdp is
// false, by AF_PACKET.
func (d Device) Harmful(xdp bool) ([]Offload, error) {
	xdp = xdp && d.Role != Below // GRO on a lower device runs before XDP on the upper one
	features, _, err := readFeatures(d.Name)
	if err != nil {
		return nil, fmt.Errorf("read the offloads: %w", err)
	}
	return slices.DeleteFunc(slices.Clone(offloads), func(o Offload) bool {
		affects := xdp && o.xdp || !xdp && o.afPacket
		return !features[o.feature].on || !affects
	}), nil
}

// Switch turns offloads of the named device on or off. It skips those that the driver has fixed,
// and returns the others.
func Switch(name string, which []Offload, on bool) (changed []Offload, err error) {
	if len(which) == 0 {
		return nil, nil
	}
	features, total, err := readFeatures(name)
	if err == nil {
		var switchable []feature
		for _, o := range which {
			if f := features[o.feature]; f.switchable {
				switchable = append(switchable, f)
				changed = append(changed, o)
			}
		}
		err = writeFeatures(name, total, switchable, on)
	}
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("switch offloads for --mirror: %w (%s)", err, capability.Remedy(capability.NetAdmin))
	} else if err != nil {
		return nil, fmt.Errorf("switch offloads: %w", err)
	}
	return changed, nil
}
