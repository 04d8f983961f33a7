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

// Constants of linux/sctp.h, which package unix lacks.
const (
	optionRTO     = 0  // SCTP_RTOINFO
	optionNoDelay = 3  // SCTP_NODELAY
	optionStatus  = 14 // SCTP_STATUS
	established   = 4  // SCTP_ESTABLISHED, the state of an association that carries data
)

// ErrUnsupported says that the kernel has no SCTP.
var ErrUnsupported = errors.New("this kernel has no SCTP (`modprobe sctp` may add it; or else use tcp:// or tls://)")

// Check returns ErrUnsupported if the kernel has no SCTP, and otherwise nil.
func Check() error {
	f, err := socket(netip.IPv4Unspecified())
	if errors.Is(err, ErrUnsupported) {
		return err
	} else if err == nil {
		_ = f.Close() // it was never used
	}
	return nil
}

// socket opens a non-blocking SCTP socket of addr's family.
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

// control calls f with the socket's descriptor. File.Fd would put the socket into blocking mode.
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

// resolve returns the addresses of HOST:PORT. An empty host gives the wildcards of IPv6 and IPv4.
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

// Dial connects to HOST:PORT, trying each of the host's addresses until ctx ends. The result is a
// TCPConn only in type. The kernel ends the association when the peer has been silent for between
// one and two times the timeout.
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
	// The kernel gives up after five to ten retransmissions.
	longest := uint32(min(max(timeout/5, 300*time.Millisecond), time.Minute).Milliseconds())
	shortest := min(longest, 1000)
	// struct sctp_rtoinfo: the association's id, and the initial, longest and shortest
	// retransmission timeouts in milliseconds.
	rto, _ := binary.Append(nil, binary.NativeEndian, [4]uint32{0, shortest, longest, shortest})
	err = control(f, func(fd int) error {
		return cmp.Or(
			unix.SetsockoptString(fd, unix.IPPROTO_SCTP, optionRTO, string(rto)),
			unix.SetsockoptInt(fd, unix.IPPROTO_SCTP, optionNoDelay, 1),
			unix.Connect(fd, sockaddr(at)),
		)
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

// awaitAssociation waits until the socket has connected or failed, or ctx ends. It polls, since an
// SCTP socket is writable before it is connected.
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

// Listen listens on HOST:PORT. An empty host stands for both IPv4 and IPv6, but the wildcard
// address of one family does not include the other.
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
		reuseErr := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
		if err := cmp.Or(reuseErr, unix.Bind(fd, sockaddr(at))); err != nil {
			return os.NewSyscallError("bind", err)
		}
		return os.NewSyscallError("listen", unix.Listen(fd, unix.SOMAXCONN))
	})
	if err != nil {
		return nil, err
	}
	return net.FileListener(f)
}

// State returns an upper bound on the bytes that the peer has not acknowledged, and the size of the
// peer's receive window. It fails unless the association is established.
func State(fd int) (queued, window int64, err error) {
	const queuedMemory = unix.SK_MEMINFO_WMEM_QUEUED
	const state, peerWindow = 1, 2 // words of struct sctp_status
	// The queue is read before the state. The end of an association empties the queue, which
	// would otherwise look as if everything had been acknowledged.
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

// option reads a socket option that is a structure, for which package unix has no function.
func option(fd, level, name int) (words [64]uint32, err error) {
	size := uint32(unsafe.Sizeof(words))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(level), uintptr(name),
		uintptr(unsafe.Pointer(&words)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return words, errno
	}
	return words, nil
}
