// Package netlab builds private networks for tests and benchmarks: namespaces
// joined by veth pairs, with no route out. It never touches the machine's own
// interfaces. It needs root.
package netlab

import (
	"errors"
	"fmt"
	"net"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// The addresses of the host that a Wire leads to. It has no route back, so it
// never answers.
const (
	Target4 = "192.0.2.2"
	Target6 = "2001:db8::2"
)

var targetMAC = net.HardwareAddr{2, 0, 0, 0, 0, 2}

// Host is a network namespace. It goes away when it is closed and its
// processes have ended.
type Host struct {
	*netlink.Handle
	ns netns.NsHandle
}

// onThread runs f on a thread that ends with it, so f may change its namespace.
func onThread(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			done <- f()
			return
		}
		// The first thread never ends, and /proc/net shows its namespace.
		done <- onThread(f)
		runtime.UnlockOSThread()
	}()
	return <-done
}

// NewHost returns a host that has only a loopback interface.
func NewHost() (*Host, error) {
	h := &Host{}
	err := onThread(func() (err error) {
		if h.ns, err = netns.New(); err == nil {
			h.Handle, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create a network namespace: %w", err)
	}
	return h, h.LinkSetUp(Named("lo"))
}

// Named stands for the link of that name in calls of a Host's methods.
func Named(name string) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name}}
}

// Do runs f inside the host. Sockets and processes that f makes stay there.
func (h *Host) Do(f func() error) error {
	return onThread(func() error {
		if err := netns.Set(h.ns); err != nil {
			return err
		}
		return f()
	})
}

// Close releases the namespace.
func (h *Host) Close() {
	h.Handle.Close()
	_ = h.ns.Close()
}

// Connect joins h to peer with a veth pair that has the same name at both
// ends and carries jumbo frames. Neither end sends anything by itself.
func (h *Host) Connect(peer *Host, name string) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU, attrs.HardwareAddr = name, 9200, targetMAC
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace, veth.PeerMTU = name, netlink.NsFd(peer.ns), 9200
	if err := h.LinkAdd(veth); err != nil {
		return fmt.Errorf("create veth %s: %w", name, err)
	}
	return errors.Join(h.Raise(name), peer.Raise(name))
}

// Borrow moves a device from the calling thread's namespace to h, and sets it
// up like an end of a veth pair. The result moves it back.
func (h *Host) Borrow(device netlink.Link, name string, mtu int) (giveBack func() error, err error) {
	home, err := netns.Get()
	if err != nil {
		return nil, err
	}
	spare := fmt.Sprint("spare", device.Attrs().Index) // a name that is free in both
	if err := errors.Join(netlink.LinkSetName(device, spare), netlink.LinkSetNsFd(device, int(h.ns))); err != nil {
		return nil, errors.Join(fmt.Errorf("move %s: %w", device.Attrs().Name, err), home.Close())
	}
	link := Named(spare)
	giveBack = func() error {
		return errors.Join(h.LinkSetNoMaster(link), h.LinkSetDown(link), h.LinkSetName(link, spare), h.LinkSetNsFd(link, int(home)), home.Close())
	}
	return giveBack, errors.Join(h.LinkSetMTU(link, mtu), h.LinkSetHardwareAddr(link, targetMAC), h.LinkSetName(link, name), h.Raise(name))
}

// Raise brings a link up without neighbour discovery or a link-local address.
func (h *Host) Raise(name string) error {
	const noLinkLocal = 1
	link := Named(name)
	return errors.Join(h.LinkSetARPOff(link), h.LinkSetMulticastOff(link), h.LinkSetIP6AddrGenMode(link, noLinkLocal), h.LinkSetUp(link))
}

// Assign gives a link addresses, in CIDR form.
func (h *Host) Assign(name string, addresses ...string) error {
	for _, cidr := range addresses {
		addr, err := netlink.ParseAddr(cidr)
		if err == nil {
			addr.Flags = unix.IFA_F_NODAD
			err = h.AddrAdd(Named(name), addr)
		}
		if err != nil {
			return fmt.Errorf("give %s the address %s: %w", name, cidr, err)
		}
	}
	return nil
}

// Mirror connects h to sender like a mirror port, and returns the sending end.
func (h *Host) Mirror(sender *Host, name string) (w *Wire, err error) {
	if err := errors.Join(h.Connect(sender, name), h.Assign(name, Target4+"/32", Target6+"/128")); err != nil {
		return nil, err
	}
	return sender.Wire(name)
}

// Wire opens a link of h for sending.
func (h *Host) Wire(name string) (w *Wire, err error) {
	err = h.Do(func() error {
		w, err = OpenWire(name)
		return err
	})
	return w, err
}
