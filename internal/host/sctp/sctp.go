// Package sctp opens SCTP sockets of the one-to-one style (RFC 6458). They work
// as those of TCP do, so package net carries them. Each write is one message.
package sctp

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Socket options, and the state of an association that carries data.
const (
	optionRTO, optionNoDelay, optionStatus = 0, 3, 14
	established                            = 4
)

// ErrUnsupported says that the kernel has no SCTP.
var ErrUnsupported = errors.New("this kernel has no SCTP (`modprobe sctp` may add it; or else use tcp:// or tls://)")

// Check returns ErrUnsupported, or nil.
func Check() error {
	f, err := socket(netip.IPv4Unspecified())
	if errors.Is(err, ErrUnsupported) {
		return err
	} else if err == nil {
		_ = f.Close() // it was never used
	}
	return nil
}

func socket(addr netip.Addr) (*os.File, error) {
	family := unix.AF_INET6
	if addr.Is4() {
		family = unix.AF_INET
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_SCTP)
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.ESOCKTNOSUPPORT) {
		return nil, ErrUnsupported
	} else if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	return os.NewFile(uintptr(fd), "sctp"), nil
}

// control calls f without making the socket block, as Fd would.
func control(socket *os.File, f func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err == nil {
		_ = raw.Control(func(fd uintptr) { err = f(int(fd)) }) // it is open
	}
	return err
}

func sockaddr(at netip.AddrPort) unix.Sockaddr {
	if at.Addr().Is4() {
		return &unix.SockaddrInet4{Port: int(at.Port()), Addr: at.Addr().As4()}
	}
	sa := &unix.SockaddrInet6{Port: int(at.Port()), Addr: at.Addr().As16()}
	if link, err := net.InterfaceByName(at.Addr().Zone()); err == nil {
		sa.ZoneId = uint32(link.Index)
	}
	return sa
}

// resolve returns the addresses of HOST:PORT. An empty host is that of both families.
func resolve(ctx context.Context, address string) (all []netip.AddrPort, err error) {
	if at, err := netip.ParseAddrPort(address); err == nil {
		return []netip.AddrPort{at}, nil
	}
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	port, err := net.DefaultResolver.LookupPort(ctx, "tcp", service)
	if err != nil {
		return nil, err
	}
	addrs := []netip.Addr{netip.IPv6Unspecified(), netip.IPv4Unspecified()}
	if host != "" {
		addrs, err = net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	}
	for _, addr := range addrs {
		all = append(all, netip.AddrPortFrom(addr.Unmap(), uint16(port)))
	}
	return all, err
}

// Dial tries each address of a host. The association ends when the peer has
// been silent for one or two times the timeout.
func Dial(ctx context.Context, address string, timeout time.Duration) (conn *net.TCPConn, err error) {
	all, err := resolve(ctx, address)
	for _, at := range all {
		if conn, err = dial(ctx, at, timeout); err == nil {
			return conn, nil
		}
	}
	return nil, fmt.Errorf("dial sctp %s: %w", address, err)
}

func dial(ctx context.Context, at netip.AddrPort, timeout time.Duration) (*net.TCPConn, error) {
	f, err := socket(at.Addr())
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // the connection has a copy
	// The association's id, and the first, the longest and the shortest time to
	// retransmit. The kernel gives up after five to ten times.
	longest := uint32(min(max(timeout/5, 300*time.Millisecond), time.Minute).Milliseconds())
	rto, _ := binary.Append(nil, binary.NativeEndian, [4]uint32{0, min(longest, 1000), longest, min(longest, 1000)})
	err = control(f, func(fd int) error {
		return cmp.Or(unix.SetsockoptString(fd, unix.IPPROTO_SCTP, optionRTO, string(rto)), unix.SetsockoptInt(fd, unix.IPPROTO_SCTP, optionNoDelay, 1), unix.Connect(fd, sockaddr(at)))
	})
	if errors.Is(err, unix.EINPROGRESS) {
		err = awaitAssociation(ctx, f)
	}
	if err != nil {
		return nil, err
	}
	conn, err := net.FileConn(f)
	tcp, _ := conn.(*net.TCPConn)
	return tcp, err
}

// awaitAssociation polls, since an SCTP socket is writable before it is connected.
func awaitAssociation(ctx context.Context, f *os.File) error {
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := control(f, func(fd int) error {
			if _, _, err := State(fd); err == nil {
				return nil
			}
			errno, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR)
			return cmp.Or(unix.Errno(errno), unix.EINPROGRESS)
		})
		if !errors.Is(err, unix.EINPROGRESS) {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return os.ErrDeadlineExceeded
		}
	}
}

// Listen listens on HOST:PORT. A wildcard of one family doesn't take in the other.
func Listen(address string) (l net.Listener, err error) {
	all, err := resolve(context.Background(), address)
	for _, at := range all {
		if l, err = listen(at, address[0] == ':'); err == nil || !errors.Is(err, unix.EAFNOSUPPORT) {
			break
		}
	}
	return l, err
}

func listen(at netip.AddrPort, bothFamilies bool) (net.Listener, error) {
	f, err := socket(at.Addr())
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // the listener has a copy
	err = control(f, func(fd int) error {
		if at.Addr().Is6() && !bothFamilies {
			_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1) // every such socket has it
		}
		if err := cmp.Or(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.Bind(fd, sockaddr(at))); err != nil {
			return os.NewSyscallError("bind", err)
		}
		return os.NewSyscallError("listen", unix.Listen(fd, unix.SOMAXCONN))
	})
	if err != nil {
		return nil, err
	}
	return net.FileListener(f)
}

// State returns at least the bytes that the peer has not acknowledged, and how
// many it has room for. It fails unless the association is established.
func State(fd int) (queued, window int64, err error) {
	const queuedMemory, state, peerWindow = unix.SK_MEMINFO_WMEM_QUEUED, 1, 2
	// In this order, since the end of an association empties its queue.
	memory, err := option(fd, unix.SOL_SOCKET, unix.SO_MEMINFO)
	if err != nil {
		return 0, 0, err
	}
	status, err := option(fd, unix.IPPROTO_SCTP, optionStatus)
	if err == nil && status[state] != established {
		err = unix.ENOTCONN
	}
	return int64(memory[queuedMemory]), int64(status[peerWindow]), err
}

// option reads a structure, for which package unix has no function.
func option(fd, level, name int) (words [64]uint32, err error) {
	size := uint32(unsafe.Sizeof(words))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(level), uintptr(name), uintptr(unsafe.Pointer(&words)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return words, errno
	}
	return words, nil
}
