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
	Index    uint32 // the interface index that records give; 0 stands for the kernel's index
	Outbound bool   // the port mirrors what a switch port sends, so all its frames count as outbound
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

// String returns the port in the form that ParsePort reads.
func (p Port) String() string {
	if p.Index != 0 {
		p.Name += fmt.Sprint(",index=", p.Index)
	}
	if p.Outbound {
		p.Name += ",dir=out"
	}
	return p.Name
}

var errNoLink = &remedyError{cause: errors.New("no such interface"), remedy: "`ip link` lists them"}

// findDevices returns the link of that name, and then the devices under it.
func findDevices(name string) ([]nic.Device, error) {
	const maxName = 127 // the kernel's limit for a link's alternative name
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

// refuseAny returns the error for the interface "any" of tcpdump, with the flags that name every
// interface. The probe does not capture on them all unasked, since --mirror would then cut the host
// off.
func refuseAny() error {
	names := nic.Distinct()
	if len(names) == 0 {
		return errNoLink
	}
	return &remedyError{
		cause:  errors.New("interfaces have to be named"),
		remedy: "for all that are up, type -i " + strings.Join(names[:min(len(names), MaxPorts)], " -i "),
	}
}

// alias maps a kernel index that frames may carry to their port, whose Index is the one for
// records.
type alias struct {
	kernel uint32
	Port
}

// changesFrames reports whether relabel would change a frame with this kernel index.
func (a alias) changesFrames() bool { return a.Index != a.kernel || a.Outbound }

// relabel gives each frame the index and direction of its port. The last matching alias wins, and a
// frame without an alias keeps the kernel's index.
func relabel(frames []packet.Frame, aliases []alias) {
	var a alias // of the previous frame, which is usually from the same interface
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
		f.Interface = a.Index
		f.Outbound = f.Outbound || a.Outbound
	}
}
