// Package nic inspects and tunes network cards for capture.
package nic

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"flowprobe/internal/host/capability"
)

// Offload is a feature of a card or driver that distorts what a probe sees.
type Offload struct {
	Flag    string // ethtool's name
	Harm    string
	feature string // the kernel's name
	// The capture methods that it affects. GRO runs after XDP, and AF_PACKET is
	// told of a stripped tag.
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

// Harmful returns the offloads that are on and affect the capture method.
func (d Device) Harmful(xdp bool) ([]Offload, error) {
	xdp = xdp && d.Role != Below // what a lower device has merged, XDP gets merged
	features, _, err := readFeatures(d.Name)
	if err != nil {
		return nil, fmt.Errorf("read the offloads: %w", err)
	}
	return slices.DeleteFunc(slices.Clone(offloads), func(o Offload) bool {
		return !features[o.feature].on || xdp && !o.xdp || !xdp && !o.afPacket
	}), nil
}

// Switch turns offloads on or off, and returns those that the card lets it change.
func Switch(name string, which []Offload, on bool) (changed []Offload, err error) {
	if len(which) == 0 {
		return nil, nil
	}
	features, all, err := readFeatures(name)
	if err == nil {
		var switchable []feature
		for _, o := range which {
			if f := features[o.feature]; f.switchable {
				switchable, changed = append(switchable, f), append(changed, o)
			}
		}
		err = writeFeatures(name, all, switchable, on)
	}
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("switch offloads for --mirror: %w (%s)", err, capability.Remedy(capability.NetAdmin))
	} else if err != nil {
		return nil, fmt.Errorf("switch offloads: %w", err)
	}
	return changed, nil
}
