package capture

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/packet"
)

// Port is an interface to capture on.
type Port struct {
	Name     string
	Index    uint32 // that records give for it; 0 stands for the kernel's
	Outbound bool   // it mirrors what a switch port sends
}

// ParsePort reads NAME[,index=N][,dir=in|out].
func ParsePort(text string) (Port, error) {
	parts := strings.Split(text, ",")
	p := Port{Name: parts[0]}
	for _, option := range parts[1:] {
		number, isIndex := strings.CutPrefix(option, "index=")
		index, err := strconv.ParseUint(number, 10, 32)
		switch {
		case option == "dir=in" || option == "dir=out":
			p.Outbound = option == "dir=out"
		case isIndex && err == nil && index > 0:
			p.Index = uint32(index)
		default:
			return p, fmt.Errorf("%q is none of index=N (from 1), dir=in and dir=out", option)
		}
	}
	if p.Name == "" {
		return p, errors.New("the interface has no name")
	}
	return p, nil
}

func (p Port) String() string {
	if p.Index != 0 {
		p.Name += fmt.Sprint(",index=", p.Index)
	}
	if p.Outbound {
		p.Name += ",dir=out"
	}
	return p.Name
}

var errNoLink = &remedied{cause: errors.New("no such interface"), remedy: "`ip link` lists them"}

// findDevices looks up an interface, and then those under it.
func findDevices(name string) ([]nic.Device, error) {
	const maxName = 127
	link, err := netlink.LinkByName(name)
	missing := errors.As(err, new(netlink.LinkNotFoundError)) || len(name) > maxName
	switch {
	case missing && name == "any":
		return nil, refuseAny()
	case missing:
		return nil, errNoLink
	case err != nil:
		return nil, err
	}
	return nic.Devices(link)
}

// refuseAny gives the flags for what tcpdump calls any. They are not taken
// unasked, since --mirror would then cut the host off.
func refuseAny() error {
	names := nic.Distinct()
	if len(names) == 0 {
		return errNoLink
	}
	return &remedied{
		cause:  errors.New("interfaces have to be named"),
		remedy: "for all that are up, type -i " + strings.Join(names[:min(len(names), MaxPorts)], " -i "),
	}
}

// alias is a port under one of the kernel indexes that it has had.
type alias struct {
	kernel uint32
	Port
}

// changesFrames reports whether records differ from the kernel in what they say of the port.
func (a alias) changesFrames() bool { return a.Index != a.kernel || a.Outbound }

// relabel replaces the kernel's view of where frames were seen by the user's.
func relabel(frames []packet.Frame, aliases []alias) {
	var a alias
	for i := range frames {
		f := &frames[i]
		if f.Interface != a.kernel {
			a = alias{kernel: f.Interface, Port: Port{Index: f.Interface}}
			for _, known := range aliases {
				if known.kernel == f.Interface {
					a = known
				}
			}
		}
		f.Interface, f.Outbound = a.Index, f.Outbound || a.Outbound
	}
}
