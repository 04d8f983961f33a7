package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/internal/packet"
)

const (
	snapLength = 512
	ringSize   = 32 << 20
	blockSize  = 256 << 10
	// blockTimeout is how long the kernel keeps a partly filled block.
	blockTimeout = 10 * time.Millisecond
)

// Socket is a Source that captures from an interface with AF_PACKET.
type Socket struct {
	fd      int
	ring    tpacketRing
	drops   uint64
	stopped atomic.Bool
}

// OpenSocket starts to capture on the named interface, promiscuously.
func OpenSocket(name string) (*Socket, error) {
	link, err := netlink.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return nil, fmt.Errorf("open %s: no such interface (`ip link` lists them)", name)
	} else if err != nil {
		return nil, fmt.Errorf("open %s: %w", name, err)
	}
	// Protocol 0 receives nothing until the socket is bound.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("open %s: %w (run as root or grant CAP_NET_RAW)", name, err)
	} else if err != nil {
		return nil, fmt.Errorf("open %s: %w", name, err)
	}
	s := &Socket{fd: fd}
	if err := s.setUp(link.Attrs().Index); err != nil {
		s.Close()
		return nil, fmt.Errorf("open %s: %w", name, err)
	}
	return s, nil
}

func (s *Socket) setUp(index int) error {
	if err := unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V3); err != nil {
		return os.NewSyscallError("select TPACKET_V3", err)
	}
	err := unix.SetsockoptTpacketReq3(s.fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &unix.TpacketReq3{
		Block_size: blockSize, Block_nr: ringSize / blockSize,
		Frame_size: blockSize, Frame_nr: ringSize / blockSize,
		Retire_blk_tov: uint32(blockTimeout.Milliseconds()),
	})
	if err != nil {
		return os.NewSyscallError("create ring", err)
	}
	s.ring.blockSize = blockSize
	if s.ring.memory, err = unix.Mmap(s.fd, 0, ringSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return os.NewSyscallError("map ring", err)
	}
	if err := s.keep(snapLength); err != nil {
		return err
	}
	promiscuous := unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(s.fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &promiscuous); err != nil {
		return os.NewSyscallError("enter promiscuous mode", err)
	}
	all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	return os.NewSyscallError("bind", unix.Bind(s.fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: index}))
}

// keep sets how many bytes of each frame the kernel copies; 0 drops the frame.
func (s *Socket) keep(n uint32) error {
	filter := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: n}}
	return os.NewSyscallError("attach filter", unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &filter))
}

// Read implements Source.
func (s *Socket) Read(frames []packet.Frame) (int, error) {
	stopped := s.stopped.Load()
	if n := s.ring.read(frames); n > 0 {
		return n, nil
	}
	fds := [1]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}}
	ready, err := unix.Poll(fds[:], int(patience.Milliseconds()))
	if err != nil && !errors.Is(err, unix.EINTR) {
		return 0, os.NewSyscallError("poll", err)
	}
	if fds[0].Revents&unix.POLLERR != 0 {
		// The link went down. Asking clears the error, and capture resumes with the link.
		_, _ = unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_ERROR)
	}
	n := s.ring.read(frames)
	if n == 0 && stopped && ready == 0 && err == nil {
		return 0, io.EOF
	}
	return n, nil
}

// Now implements Source.
func (s *Socket) Now() int64 { return time.Now().Add(-2 * blockTimeout).UnixNano() }

// Drops implements Source.
func (s *Socket) Drops() uint64 {
	// Each query resets the kernel's counter.
	if stats, err := unix.GetsockoptTpacketStatsV3(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		s.drops += uint64(stats.Drops)
	}
	return s.drops
}

// Stop implements Source.
func (s *Socket) Stop() {
	_ = s.keep(0) // without it, the stream still ends at the first pause
	s.stopped.Store(true)
}

// Close releases the socket, and with it promiscuous mode.
func (s *Socket) Close() {
	_ = unix.Munmap(s.ring.memory)
	_ = unix.Close(s.fd)
}

// Sources returns s.
func (s *Socket) Sources() []Source { return []Source{s} }

// Damage returns nothing: only files can be damaged.
func (s *Socket) Damage() []error { return nil }
