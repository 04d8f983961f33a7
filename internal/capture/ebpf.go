package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/capture/nic"
	"flowprobe/internal/host/capability"
	"flowprobe/internal/packet"
)

// xdp is the eBPF back end. Its programs hang on BPF links and sockets, which
// never displace another program and which the kernel takes down with the process.
type xdp struct {
	programs *bpf.Capture
	features bpf.Features
	readers  []ring
	ports    []hooks
}

// hooks is where the programs hang for one port.
type hooks struct {
	inbound  map[int]link.Link // by the receiver's index
	outbound link.Link
	// socket carries the outbound program where there is no TCX. It is made at
	// the start, and bound to each link anew, which takes no privileges.
	socket *sentSocket
}

var ebpfNeeds = []capability.Capability{capability.BPF, capability.Perfmon, capability.NetAdmin}

func openEBPF(cfg *LiveConfig) (backEnd, error) {
	memlock := liftMemlock()
	x := &xdp{features: bpf.Probe(), ports: make([]hooks, len(cfg.Ports))}
	var err error
	x.programs, err = bpf.Load(&bpf.Config{
		Steering: *cfg.steering(), Features: x.features, RingSize: cfg.RingSize, Drop: cfg.Mirror, ExactTimes: cfg.ExactTimes, LongFrames: cfg.LongFrames,
	})
	if err != nil {
		return nil, fmt.Errorf("load the eBPF programs: %w", explainLoad(err, memlock, ebpfNeeds, "--capture afpacket"))
	}
	for _, r := range x.programs.Rings {
		x.readers = append(x.readers, &blockReader{r, pollInterval(cfg.RingSize, len(cfg.Ports))})
	}
	for i := range x.ports {
		x.ports[i].inbound = map[int]link.Link{}
		if x.features.TCX || x.programs.Outbound == nil {
			continue
		}
		if x.ports[i].socket, err = newSentSocket(x.programs.Outbound); err != nil {
			x.close()
			return nil, err
		}
	}
	return x, nil
}

// lacks says what capture goes without on this kernel, if anything.
func (x *xdp) lacks() string {
	if x.programs.Outbound == nil {
		return "this kernel cannot show eBPF capture what the host sends"
	}
	return ""
}

func (x *xdp) rings() []ring { return x.readers }

func (x *xdp) attach(port int, attrs *netlink.LinkAttrs) (err error) {
	h := &x.ports[port]
	h.unhook()
	switch {
	case attrs.EncapType == "loopback": // what leaves it also arrives on it
	case attrs.EncapType != "ether":
		return errors.New("it is no Ethernet device, which XDP needs (use --capture afpacket)")
	case h.socket != nil:
		return h.socket.bind(attrs.Index)
	case x.features.TCX:
		h.outbound, err = link.AttachTCX(link.TCXOptions{Interface: attrs.Index, Program: x.programs.Outbound, Attach: ebpf.AttachTCXEgress, Anchor: link.Head()})
		if err != nil {
			return fmt.Errorf("attach to TC: %w", explainAttach(err))
		}
	}
	return nil
}

func (x *xdp) receiveOn(port int, receivers []nic.Device) error {
	inbound, wanted := x.ports[port].inbound, map[int]bool{}
	var errs []error
	for _, d := range receivers {
		wanted[d.Index] = true
		if inbound[d.Index] != nil {
			continue
		}
		hook, err := attachXDP(x.programs.Inbound, d.LinkAttrs)
		if err == nil {
			inbound[d.Index] = hook
		} else if d.MasterIndex != 0 {
			err = fmt.Errorf("%s: %w", d.Name, err)
		}
		errs = append(errs, err)
	}
	for index, hook := range inbound {
		if !wanted[index] {
			release(hook)
			delete(inbound, index)
		}
	}
	return cmp.Or(errs...)
}

// release closes what holds no data.
func release(c io.Closer) { _ = c.Close() }

func (h *hooks) unhook() {
	for _, hook := range h.inbound {
		release(hook)
	}
	clear(h.inbound)
	if h.outbound != nil {
		release(h.outbound)
		h.outbound = nil
	}
}

func (x *xdp) detach() {
	for i := range x.ports {
		h := &x.ports[i]
		h.unhook()
		if h.socket != nil {
			release(h.socket)
			h.socket = nil
		}
	}
}

func (x *xdp) close() {
	x.detach()
	x.programs.Close()
}

// capabilities tries whether holding a program is enough to use it. Older
// kernels refuse every BPF call without CAP_BPF.
func (x *xdp) capabilities() []capability.Capability {
	err := capability.Without(func() error {
		_, err := x.programs.Inbound.Stats()
		return err
	})
	if err != nil {
		return []capability.Capability{capability.BPF}
	}
	return nil
}

// pollInterval returns the time in which ports at line rate fill a sixteenth of
// a ring. A worker looks by itself, since waking it would take a lock.
func pollInterval(ringSize, ports int) time.Duration {
	const bytesPerMicrosecond = 1310 // with minimal frames at 10 Gbit/s
	fills := time.Duration(ringSize/16/bytesPerMicrosecond/ports) * time.Microsecond
	return min(max(fills, time.Millisecond), 10*time.Millisecond)
}

// blockReader is a worker's end of the eBPF back end.
type blockReader struct {
	*bpf.Ring
	interval time.Duration
}

func (r *blockReader) read(frames []packet.Frame, clock *steadyClock) int {
	return r.Read(frames, clock.base)
}

func (r *blockReader) wait() {
	interval := unix.NsecToTimespec(int64(r.interval))
	_ = unix.Nanosleep(&interval, nil) // an interruption is only an early return
}

func (r *blockReader) drops() uint64 { return r.Dropped() }

func (r *blockReader) backlog() (b Backlog) {
	b.Read, b.Waiting, b.Room = r.Backlog()
	return b
}
