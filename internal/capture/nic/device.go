package nic

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
)

// Role is the part that a device plays for the interface that is captured.
type Role uint8

// The roles of a device.
const (
	// Receiver is where XDP belongs: the interface itself, or a bond's member.
	// On the bond, generic XDP would come after the kernel has taken the outer tag.
	Receiver Role = iota
	Bond          // a bond or a team, whose members are the receivers
	Below         // a bridge's port, or the parent of a VLAN device
)

// Device is an interface that is captured, or one that its frames pass first.
type Device struct {
	*netlink.LinkAttrs
	Role Role
}

// maxNesting is the kernel's limit for devices on top of each other.
const maxNesting = 8

// Devices returns a link, and then all the devices under it, each before those under it in turn.
func Devices(link netlink.Link) ([]Device, error) {
	if !hasMembers(link) && !hasParent(link) {
		return []Device{{link.Attrs(), Receiver}}, nil
	}
	all, err := netlink.LinkList()
	for tries := 1; errors.Is(err, netlink.ErrDumpInterrupted) && tries < 10; tries++ {
		all, err = netlink.LinkList()
	}
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	return stack(link, Receiver, all, maxNesting), nil
}

// receivers returns the members if d is a bond, and otherwise d itself. On failure it returns none.
func (d Device) receivers() []Device {
	link, err := netlink.LinkByIndex(d.Index)
	if err != nil {
		return nil
	}
	devices, _ := Devices(link) // on failure there are none
	return Receivers(devices)
}

// Receivers returns the devices whose role is Receiver.
func Receivers(devices []Device) []Device {
	return slices.DeleteFunc(slices.Clone(devices), func(d Device) bool { return d.Role != Receiver })
}

func isBond(link netlink.Link) bool { return link.Type() == "bond" || link.Type() == "team" }

func hasMembers(link netlink.Link) bool { return isBond(link) || link.Type() == "bridge" }

func hasParent(link netlink.Link) bool {
	switch link.Type() {
	case "vlan", "macvlan", "macvtap", "ipvlan":
		return link.Attrs().NetNsID < 0 // else the parent is in another namespace
	}
	return false
}

// stack returns link in the given role, and then the links of all that lie under it, down to depth
// levels.
func stack(link netlink.Link, role Role, all []netlink.Link, depth int) []Device {
	lowerRole := Below
	if isBond(link) && role == Receiver {
		role, lowerRole = Bond, Receiver
	}
	devices := []Device{{link.Attrs(), role}}
	for _, other := range all {
		isMember := hasMembers(link) && other.Attrs().MasterIndex == link.Attrs().Index
		isParent := hasParent(link) && other.Attrs().Index == link.Attrs().ParentIndex
		if depth > 0 && (isMember || isParent) {
			devices = append(devices, stack(other, lowerRole, all, depth-1)...)
		}
	}
	return devices
}

// Distinct returns the names of the interfaces that are up, less those that
// would show a frame a second time: members of bonds, and bridges and VLAN
// devices on top of others.
func Distinct() (names []string) {
	all, _ := netlink.LinkList() // a partial list serves too
	bonds := map[int]bool{}
	for _, link := range all {
		bonds[link.Attrs().Index] = isBond(link)
	}
	for _, link := range all {
		repeats := bonds[link.Attrs().MasterIndex] || hasParent(link) || link.Type() == "bridge"
		if link.Attrs().Flags&net.FlagUp != 0 && !repeats {
			names = append(names, link.Attrs().Name)
		}
	}
	return names
}
