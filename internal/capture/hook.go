package capture

import (
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/capture/nic"
)

// A driver gives its reasons only to a netlink socket that asks for them.
func init() { nl.EnableErrorMessageReporting = true }

func isBusy(err error) bool { return errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST) }

// attachXDP hangs the program into the driver, or else into the kernel's stand-in.
func attachXDP(program *ebpf.Program, attrs *netlink.LinkAttrs) (link.Link, error) {
	options := link.XDPOptions{Program: program, Interface: attrs.Index, Flags: link.XDPDriverMode}
	hook, err := link.AttachXDP(options)
	if err != nil && !isBusy(err) {
		reason := refusal(program, attrs, err)
		options.Flags = link.XDPGenericMode
		hook, err = link.AttachXDP(options)
		if err == nil {
			slog.Warn("the driver refuses native XDP: using generic mode", "interface", attrs.Name, "cause", reason,
				"cost", "the kernel first builds a socket buffer for each frame, as for AF_PACKET, and switches LRO and hardware GRO off")
		}
	}
	switch {
	case isBusy(err) && isProbeOn(attrs):
		return nil, errors.New("another program is on its XDP hook: a probe's (stop that probe, or use --capture afpacket)")
	case isBusy(err):
		return nil, errors.New("another program is on its XDP hook (stop that, or use --capture afpacket)")
	case err != nil:
		return nil, fmt.Errorf("attach to XDP: %w", explainAttach(err))
	}
	return hook, nil
}

// refusal finds out why a driver has refused the program. A BPF link brings back
// only an error number, so the request is made again by netlink.
func refusal(program *ebpf.Program, attrs *netlink.LinkAttrs, err error) string {
	device := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: attrs.Index}}
	again := netlink.LinkSetXdpFdWithFlags(device, program.FD(), unix.XDP_FLAGS_DRV_MODE|unix.XDP_FLAGS_UPDATE_IF_NOEXIST)
	if again == nil {
		_ = netlink.LinkSetXdpFdWithFlags(device, -1, unix.XDP_FLAGS_DRV_MODE) // if it stays, attaching fails and says so
	} else if errors.Unwrap(again) != nil {
		return again.Error()
	}
	errno, _ := errors.AsType[unix.Errno](err)
	switch {
	case errno == unix.EOPNOTSUPP || errno == 0:
		return "it has no native XDP"
	case attrs.MTU > nic.OneBufferMTU:
		return fmt.Sprintf("%v; it gives no reason, but most drivers refuse an MTU of %d", errno, attrs.MTU)
	}
	return errno.Error() + "; it may have put its reason into the kernel's log"
}

// isProbeOn reports whether the XDP program of a device is known to be a
// probe's. Finding out takes CAP_SYS_ADMIN.
func isProbeOn(attrs *netlink.LinkAttrs) bool {
	if attrs.Xdp == nil {
		return false
	}
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(attrs.Xdp.ProgId))
	if err != nil {
		return false
	}
	defer release(program)
	info, err := program.Info()
	return err == nil && info.Name == bpf.InboundName
}

// sentSocket is a packet socket whose filter does the capturing. It has no ring.
type sentSocket struct{ fd int }

func newSentSocket(filter *ebpf.Program) (*sentSocket, error) {
	fd, err := packetSocket()
	if err != nil {
		return nil, err
	}
	s := &sentSocket{fd}
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, filter.FD()); err != nil {
		release(s)
		return nil, os.NewSyscallError("attach filter", err)
	}
	return s, nil
}

func (s *sentSocket) bind(index int) error { return bindSocket(s.fd, index) }

func (s *sentSocket) Close() error { return unix.Close(s.fd) }
