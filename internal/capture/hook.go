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

// isBusy reports whether attaching failed because another program is on the XDP hook.
func isBusy(err error) bool { return errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST) }

// attachXDP attaches the program in native mode. If the driver refuses, it falls back to generic
// mode and logs a warning.
func attachXDP(program *ebpf.Program, attrs *netlink.LinkAttrs) (link.Link, error) {
	options := link.XDPOptions{Program: program, Interface: attrs.Index, Flags: link.XDPDriverMode}
	hook, err := link.AttachXDP(options)
	if err != nil && !isBusy(err) {
		reason := explainRefusal(program, attrs, err)
		options.Flags = link.XDPGenericMode
		hook, err = link.AttachXDP(options)
		if err == nil {
			const cost = "the kernel first builds a socket buffer for each frame, as for AF_PACKET, " +
				"and switches LRO and hardware GRO off"
			slog.Warn("the driver refuses native XDP: using generic mode",
				"interface", attrs.Name, "cause", reason, "cost", cost)
		}
	}
	switch {
	case isBusy(err) && isProbeOn(attrs):
		const remedy = "stop that probe, or use --capture afpacket"
		return nil, errors.New("another program is on its XDP hook: a probe's (" + remedy + ")")
	case isBusy(err):
		return nil, errors.New("another program is on its XDP hook (stop that, or use --capture afpacket)")
	case err != nil:
		return nil, fmt.Errorf("attach to XDP: %w", explainAttach(err))
	}
	return hook, nil
}

// explainRefusal returns why a driver has refused the program with err. A BPF link brings back only
// an error number, so the request is repeated by netlink, which carries the driver's message.
func explainRefusal(program *ebpf.Program, attrs *netlink.LinkAttrs, err error) string {
	device := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: attrs.Index}}
	const nativeIfFree = unix.XDP_FLAGS_DRV_MODE | unix.XDP_FLAGS_UPDATE_IF_NOEXIST
	again := netlink.LinkSetXdpFdWithFlags(device, program.FD(), nativeIfFree)
	if again == nil {
		// Detach the program again. If that fails, so does the caller's next attempt, which reports it.
		_ = netlink.LinkSetXdpFdWithFlags(device, -1, unix.XDP_FLAGS_DRV_MODE)
	} else if errors.Unwrap(again) != nil { // the error number is wrapped in the driver's message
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

// outboundSocket is a packet socket whose eBPF filter captures outbound frames into the workers'
// rings. The socket itself receives nothing.
type outboundSocket struct{ fd int }

func newOutboundSocket(filter *ebpf.Program) (*outboundSocket, error) {
	fd, err := packetSocket()
	if err != nil {
		return nil, err
	}
	s := &outboundSocket{fd}
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, filter.FD()); err != nil {
		release(s)
		return nil, os.NewSyscallError("attach filter", err)
	}
	return s, nil
}

func (s *outboundSocket) bind(index int) error { return bindSocket(s.fd, index) }

func (s *outboundSocket) Close() error { return unix.Close(s.fd) }
