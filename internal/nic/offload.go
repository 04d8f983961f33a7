// Package nic inspects and tunes network cards for capture.
package nic

import (
	"errors"
	"fmt"
	"slices"

	"github.com/safchain/ethtool"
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

// withEthtool runs f with an ethtool handle.
func withEthtool(f func(*ethtool.Ethtool) error) error {
	e, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer e.Close()
	return f(e)
}

// Harmful returns the offloads that are on and affect the capture method. A
// driver that doesn't tell is taken to have none.
func (d Device) Harmful(xdp bool) (harmful []Offload) {
	xdp = xdp && d.Role != Below // what a lower device has merged, XDP gets merged
	_ = withEthtool(func(e *ethtool.Ethtool) error {
		on, err := e.Features(d.Name)
		harmful = slices.DeleteFunc(slices.Clone(offloads), func(o Offload) bool {
			return !on[o.feature] || xdp && !o.xdp || !xdp && !o.afPacket
		})
		return err
	})
	return harmful
}

// Switch turns offloads on or off, and returns those that the card lets it change.
func Switch(name string, which []Offload, on bool) (changed []Offload, err error) {
	if len(which) == 0 {
		return nil, nil
	}
	err = withEthtool(func(e *ethtool.Ethtool) error {
		states, err := e.FeaturesWithState(name)
		if err != nil {
			return err
		}
		change := map[string]bool{}
		for _, o := range which {
			if states[o.feature].Available {
				change[o.feature], changed = on, append(changed, o)
			}
		}
		return e.Change(name, change)
	})
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("switch offloads for --mirror: %w (%s)", err, capability.Remedy(capability.NetAdmin))
	} else if err != nil {
		return nil, fmt.Errorf("switch offloads: %w", err)
	}
	return changed, nil
}
