package capture

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/capture/nic"
	"flowprobe/internal/host/capability"
	"flowprobe/internal/packet"
)

const (
	maxBlockSize = 1 << 20
	// blockTimeout is how long the kernel keeps a partly filled block.
	blockTimeout = 40 * time.Millisecond
)

// errNoSteering wraps a failure to load the fanout program. One worker needs no such program.
var errNoSteering = errors.New("load the program that steers frames to workers")

// afPacket is the AF_PACKET back end: a socket with a ring for each worker.
//
// With several links or workers, the sockets are bound to all interfaces, and a filter picks the
// links. That has two benefits. A worker has a single ring, in which a packet comes before its
// egress copies. And the fanout group, which cannot be bound anew, outlives any one link.
type afPacket struct {
	sockets []*socket // by worker
	indexes []uint32  // the kernel's index of each port's link; 0 until the port is attached
}

// packetSocket opens an AF_PACKET socket. If that is not permitted, the error has a remedy.
func packetSocket() (int, error) {
	// Protocol 0 receives nothing until the socket is bound.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EPERM) {
		err = &remedyError{cause: err, remedy: capability.Remedy(capability.NetRaw)}
	}
	return fd, err
}

// openAFPacket creates the sockets and their rings. They receive nothing until a port is attached.
func openAFPacket(cfg *LiveConfig) (_ backEnd, err error) {
	a := &afPacket{indexes: make([]uint32, len(cfg.Ports))}
	for len(a.sockets) < cfg.Workers && err == nil {
		s := &socket{snapLength: bpf.MaxCaptured(cfg.LongFrames)}
		if s.fd, err = packetSocket(); err == nil {
			a.sockets = append(a.sockets, s)
			err = s.setUp(cfg.RingSize)
		}
		if err == nil && !a.direct(cfg.Workers) {
			err = bindSocket(s.fd, 0)
		}
	}
	if err == nil && cfg.Workers > 1 {
		err = a.fanOut(cfg)
	}
	if err != nil {
		a.close()
		return nil, err
	}
	return a, nil
}

// direct reports whether there is a single socket for a single link, to which it can be bound.
func (a *afPacket) direct(workers int) bool { return workers == 1 && len(a.indexes) == 1 }

// fanOut joins the sockets into a fanout group that is steered by our program. The kernel's own
// hash would send all MPLS traffic, or all of a tunnel, to one socket.
func (a *afPacket) fanOut(cfg *LiveConfig) error {
	program, err := loadFanout(cfg)
	if err != nil {
		return err
	}
	defer func() { _ = program.Close() }() // the group keeps it
	setOption := func(s *socket, option, value int) error {
		return unix.SetsockoptInt(s.fd, unix.SOL_PACKET, option, value)
	}
	// The value of PACKET_FANOUT has the mode in its upper half, and the group's id in its lower.
	// The first socket has the kernel choose an id, and the others join under that id.
	const create = (unix.PACKET_FANOUT_EBPF | unix.PACKET_FANOUT_FLAG_UNIQUEID) << 16
	first := a.sockets[0]
	err = setOption(first, unix.PACKET_FANOUT, create)
	var group int
	if err == nil {
		group, err = unix.GetsockoptInt(first.fd, unix.SOL_PACKET, unix.PACKET_FANOUT)
	}
	join := unix.PACKET_FANOUT_EBPF<<16 | group&0xffff
	for _, s := range a.sockets[1:] {
		err = cmp.Or(err, setOption(s, unix.PACKET_FANOUT, join))
	}
	err = cmp.Or(err, setOption(first, unix.PACKET_FANOUT_DATA, program.FD()))
	return os.NewSyscallError("join fanout group", err)
}

// loadFanout loads the program that steers frames to sockets. Its errors wrap errNoSteering.
func loadFanout(cfg *LiveConfig) (*ebpf.Program, error) {
	memlock := liftMemlock()
	program, err := bpf.LoadFanout(cfg.steering())
	if err != nil {
		needs := []capability.Capability{capability.BPF, capability.Perfmon}
		return nil, fmt.Errorf("%w: %w", errNoSteering, explainLoad(err, memlock, needs, "--workers 1"))
	}
	return program, nil
}

func (a *afPacket) rings() (rings []ring) {
	for _, s := range a.sockets {
		rings = append(rings, s)
	}
	return rings
}

func (a *afPacket) attach(port int, link *netlink.LinkAttrs) (err error) {
	a.indexes[port] = uint32(link.Index)
	for _, s := range a.sockets {
		err = cmp.Or(err, s.accept(a.indexes))
	}
	if err == nil && a.direct(len(a.sockets)) {
		err = bindSocket(a.sockets[0].fd, link.Index)
	}
	return err
}

// receiveOn has nothing to do, since a packet socket on a bond gets the frames of the members.
func (a *afPacket) receiveOn(int, []nic.Device) error { return nil }

func (a *afPacket) lacks() string { return "" }

func (a *afPacket) capabilities() []capability.Capability { return nil }

func (a *afPacket) detach() {
	for _, s := range a.sockets {
		_ = s.accept(nil) // if this fails, the source still ends at the first pause in the traffic
	}
}

func (a *afPacket) close() {
	for _, s := range a.sockets {
		_ = unix.Munmap(s.ring.memory)
		_ = unix.Close(s.fd)
	}
}

// socket is a packet socket and its ring. It is one worker's end of the AF_PACKET back end.
type socket struct {
	fd         int
	snapLength int
	ring       tpacketRing
	dropped    uint64 // the sum of the kernel's drop counts so far
}

// setUp creates and maps the socket's ring, and attaches a filter that rejects every frame.
func (s *socket) setUp(ringSize int) error {
	if err := unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V3); err != nil {
		return os.NewSyscallError("select TPACKET_V3", err)
	}
	// The virtio_net header tells the segment size of a merged packet. Older kernels drop
	// merged UDP packets when they are asked for that header.
	if nic.KernelAtLeast(6, 2) {
		s.ring.segmentSizes = unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1) == nil
	}
	fitsAFrame := 1 << bits.Len(uint(s.snapLength))
	s.ring.blockSize = max(min(maxBlockSize, ringSize/16), os.Getpagesize(), fitsAFrame)
	size := uint32(s.ring.blockSize)
	count := uint32(max(2, ringSize/s.ring.blockSize))
	err := unix.SetsockoptTpacketReq3(s.fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &unix.TpacketReq3{
		Block_size: size, Block_nr: count,
		Frame_size: size, Frame_nr: count,
		Retire_blk_tov: uint32(blockTimeout.Milliseconds()),
	})
	if err != nil {
		return fmt.Errorf("create ring: %w", &remedyError{cause: err, remedy: "lower --ring-size", tooLarge: true})
	}
	s.ring.memory, err = unix.Mmap(s.fd, 0, int(size*count), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return os.NewSyscallError("map ring", err)
	}
	return s.accept(nil)
}

// bindSocket makes a packet socket receive all frames of a link, or of all links if index is 0.
func bindSocket(fd, index int) error {
	all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL}) // in network byte order
	return os.NewSyscallError("bind", unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: index}))
}

// accept replaces the socket's filter by a classic BPF program that passes the frames of the given
// links, cut to the snap length. A loopback device shows each packet both leaving and arriving, and
// only the arrival passes.
func (s *socket) accept(indexes []uint32) error {
	const ( // the offsets at which a filter loads a packet's metadata
		packetType   = 0xfffff004 // SKF_AD_PKTTYPE
		ifIndex      = 0xfffff008 // SKF_AD_IFINDEX
		hardwareType = 0xfffff01c // SKF_AD_HATYPE
	)
	load := func(what uint32) unix.SockFilter { return unix.SockFilter{Code: unix.BPF_LD | unix.BPF_ABS, K: what} }
	// yes and no are the numbers of instructions to skip.
	equal := func(k uint32, yes, no int) unix.SockFilter {
		return unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ, K: k, Jt: uint8(yes), Jf: uint8(no)}
	}
	keep := func(n uint32) unix.SockFilter { return unix.SockFilter{Code: unix.BPF_RET, K: n} }

	program := []unix.SockFilter{load(ifIndex)}
	for i, index := range indexes {
		program = append(program, equal(index, len(indexes)-i, 0))
	}
	program = append(program, keep(0),
		load(packetType), equal(unix.PACKET_OUTGOING, 0, 3),
		load(hardwareType), equal(unix.ARPHRD_LOOPBACK, 0, 1), keep(0),
		keep(uint32(s.snapLength)))
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	err := unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &filter)
	return os.NewSyscallError("attach filter", err)
}

func (s *socket) read(frames []packet.Frame, clock *steadyClock) int {
	n := s.ring.read(frames)
	clock.fromWall(frames[:n])
	return n
}

func (s *socket) backlog() Backlog { return s.ring.backlog() }

func (s *socket) wait() {
	fds := [1]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}}
	_, _ = unix.Poll(fds[:], int(maxWait.Milliseconds())) // an interruption is only an early return
	if fds[0].Revents&unix.POLLERR != 0 {
		// The link went down. Asking for the error clears it.
		_, _ = unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_ERROR)
	}
}

func (s *socket) drops() uint64 {
	// Each query resets the kernel's counter.
	if stats, err := unix.GetsockoptTpacketStatsV3(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		s.dropped += uint64(stats.Drops)
	}
	return s.dropped
}
