package capture

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/nic"
	"flowprobe/internal/packet"
)

// xdp is the eBPF back end. Its programs hang on BPF links, which never
// displace another program and which the kernel takes down with the process.
type xdp struct {
	programs *bpf.Capture
	readers  []ring
	mappings [][]byte
	epolls   []int
	hooks    [][]link.Link // by port
}

// explainBPF turns a failure to load a program into a line with its remedy.
func explainBPF(err error, kernel, instead string) error {
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES) && !nic.Capable(unix.CAP_PERFMON) {
		return fmt.Errorf("%w (run as root or grant CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, or use %s)", unix.EPERM, instead)
	}
	return fmt.Errorf("%w (this needs Linux %s or later; or use %s)", err, kernel, instead)
}

func openEBPF(cfg *LiveConfig) (backEnd, error) {
	programs, err := bpf.LoadCapture(cfg.steering(), max(cfg.RingSize, os.Getpagesize()), cfg.Mirror)
	if err != nil {
		return nil, fmt.Errorf("load the eBPF programs: %w", explainBPF(err, "5.18", "--capture afpacket"))
	}
	x := &xdp{programs: programs, hooks: make([][]link.Link, len(cfg.Ports))}
	mmap := func(m *ebpf.Map, offset, size, protection int) []byte {
		b, failure := unix.Mmap(m.FD(), int64(offset), size, protection, unix.MAP_SHARED)
		x.mappings, err = append(x.mappings, b), cmp.Or(err, failure)
		return b
	}
	page := os.Getpagesize()
	drops := mmap(programs.Drops, 0, page, unix.PROT_READ)
	for i, m := range programs.Rings {
		consumer := mmap(m, 0, page, unix.PROT_READ|unix.PROT_WRITE)
		producer := mmap(m, page, page+2*int(m.MaxEntries()), unix.PROT_READ)
		epoll, failure := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
		x.epolls = append(x.epolls, epoll)
		if err = cmp.Or(err, failure, unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, m.FD(), &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET})); err != nil {
			x.close()
			return nil, os.NewSyscallError("map ring", err)
		}
		x.readers = append(x.readers, &sampleReader{newSampleRing(consumer, producer, producer[page:]), drops[8*i:], epoll})
	}
	return x, nil
}

func (x *xdp) rings() []ring { return x.readers }

func (x *xdp) attach(port int, attrs *netlink.LinkAttrs) error {
	x.unhook(port)
	if attrs.EncapType != "ether" && attrs.EncapType != "loopback" {
		return errors.New("it is no Ethernet device, which XDP needs (use --capture afpacket)")
	}
	inbound, err := x.attachXDP(attrs)
	if err != nil {
		return err
	}
	x.hooks[port] = append(x.hooks[port], inbound)
	if attrs.EncapType == "loopback" { // what leaves it also arrives on it
		return nil
	}
	outbound, err := link.AttachTCX(link.TCXOptions{Interface: attrs.Index, Program: x.programs.Outbound, Attach: ebpf.AttachTCXEgress, Anchor: link.Head()})
	if errors.Is(err, ebpf.ErrNotSupported) {
		slog.Warn("what this host sends is not seen", "interface", attrs.Name, "remedy", "Linux 6.6 or later, or --capture afpacket")
		return nil
	} else if err != nil {
		x.unhook(port)
		return fmt.Errorf("attach to TC: %w", explainBPF(err, "6.6", "--capture afpacket"))
	}
	x.hooks[port] = append(x.hooks[port], outbound)
	return nil
}

func (x *xdp) attachXDP(attrs *netlink.LinkAttrs) (link.Link, error) {
	options := link.XDPOptions{Program: x.programs.Inbound, Interface: attrs.Index, Flags: link.XDPDriverMode}
	busy := func(err error) bool { return errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST) }
	hook, err := link.AttachXDP(options)
	if refusal := err; err != nil && !busy(err) {
		options.Flags = link.XDPGenericMode
		if hook, err = link.AttachXDP(options); err == nil {
			slog.Warn("the driver refuses native XDP: using the slower generic mode", "interface", attrs.Name, "cause", refusal)
		}
	}
	if busy(err) {
		return nil, errors.New("another program is on its XDP hook (stop that, or use --capture afpacket)")
	} else if err != nil {
		return nil, fmt.Errorf("attach to XDP: %w", explainBPF(err, "5.18", "--capture afpacket"))
	}
	return hook, nil
}

func (x *xdp) unhook(port int) {
	for _, hook := range x.hooks[port] {
		_ = hook.Close() // only closes a descriptor
	}
	x.hooks[port] = nil
}

func (x *xdp) detach() {
	for port := range x.hooks {
		x.unhook(port)
	}
}

func (x *xdp) close() {
	for _, b := range x.mappings {
		_ = unix.Munmap(b)
	}
	for _, fd := range x.epolls {
		_ = unix.Close(fd)
	}
	x.programs.Close()
}

// sampleReader is a worker's end of the eBPF back end.
type sampleReader struct {
	ring    sampleRing
	dropped []byte // a counter that the kernel adds to
	// The ring is watched for edges. By its level, one frame would end the wait.
	epoll int
}

func (r *sampleReader) read(frames []packet.Frame, clock *steadyClock) int {
	return r.ring.read(frames, clock.base)
}

func (r *sampleReader) wait() {
	var events [1]unix.EpollEvent
	_, _ = unix.EpollWait(r.epoll, events[:], int(patience.Milliseconds())) // an interruption is only an early return
}

func (r *sampleReader) drops() uint64 { return sharedWord(r.dropped).Load() }
