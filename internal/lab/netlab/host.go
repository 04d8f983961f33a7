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

// Target4 and Target6 are the addresses of the host that a Wire leads to. That host has no route back, so it never
// answers.
const (
	Target4 = "192.0.2.2"
	Target6 = "2001:db8::2"
)

// targetMAC is the address of that host's interfaces, and the destination of the frames that tests build.
var targetMAC = net.HardwareAddr{2, 0, 0, 0, 0, 2}

// Host is a network namespace. The embedded Handle configures its links. Whoever creates a Host closes it; the
// namespace goes away once it is closed and its processes and sockets are gone.
type Host struct {
	*netlink.Handle
	ns netns.NsHandle
}

// onThread runs f on an OS thread that is discarded afterwards, so f may change the thread's namespace.
func onThread(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // Go ends a thread whose goroutine returns while locked to it
		if unix.Gettid() != unix.Getpid() {
			done <- f()
			return
		}
		// This is the main thread, which never ends and whose namespace /proc/net shows. Holding it makes the next
		// goroutine take another.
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

// Do runs f in the host's namespace, on another goroutine, and waits for it. Sockets and processes that f creates stay
// in the namespace; goroutines that f starts do not run there.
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
	const mtu = 9200
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	attrs.MTU = mtu
	attrs.HardwareAddr = targetMAC
	veth := netlink.NewVeth(attrs)
	veth.PeerName = name
	veth.PeerNamespace = netlink.NsFd(peer.ns)
	veth.PeerMTU = mtu
	if err := h.LinkAdd(veth); err != nil {
		return fmt.Errorf("create veth %s: %w", name, err)
	}
	return errors.Join(h.Raise(name), peer.Raise(name))
}

// Borrow moves a device from the calling thread's namespace to h, renames it, and sets it up as Connect does an end of
// a veth pair. The function giveBack moves it back, under a temporary name. It is meant for a guest's emulated NICs.
func (h *Host) Borrow(device netlink.Link, name string, mtu int) (giveBack func() error, err error) {
	home, err := netns.Get()
	if err != nil {
		return nil, err
	}
	spare := fmt.Sprint("spare", device.Attrs().Index) // a name that is free in both namespaces
	if err := errors.Join(netlink.LinkSetName(device, spare), netlink.LinkSetNsFd(device, int(h.ns))); err != nil {
		return nil, errors.Join(fmt.Errorf("move %s: %w", device.Attrs().Name, err), home.Close())
	}
	link := Named(spare)
	giveBack = func() error {
		return errors.Join(
			h.LinkSetNoMaster(link),
			h.LinkSetDown(link),
			h.LinkSetName(link, spare),
			h.LinkSetNsFd(link, int(home)),
			home.Close(),
		)
	}
	return giveBack, errors.Join(
		h.LinkSetMTU(link, mtu),
		h.LinkSetHardwareAddr(link, targetMAC),
		h.LinkSetName(link, name),
		h.Raise(name),
	)
}

// Raise brings a link up without neighbour discovery or a link-local address, so that it sends nothing by itself.
func (h *Host) Raise(name string) error {
	const noLinkLocal = 1 // IN6_ADDR_GEN_MODE_NONE
	link := Named(name)
	return errors.Join(
		h.LinkSetARPOff(link),
		h.LinkSetMulticastOff(link),
		h.LinkSetIP6AddrGenMode(link, noLinkLocal),
		h.LinkSetUp(link),
	)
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

// Mirror connects h to sender as to a switch's mirror port, and gives h's end the target addresses. It returns the
// sender's end, which the caller closes.
func (h *Host) Mirror(sender *Host, name string) (w *Wire, err error) {
	if err := errors.Join(h.Connect(sender, name), h.Assign(name, Target4+"/32", Target6+"/128")); err != nil {
		return nil, err
	}
	return sender.Wire(name)
}

// Wire opens a link of h for sending. The caller closes the result.
func (h *Host) Wire(name string) (w *Wire, err error) {
	err = h.Do(func() error {
		w, err = OpenWire(name)
		return err
	})
	return w, err
}
