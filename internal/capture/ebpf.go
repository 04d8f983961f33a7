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

// ebpfBackEnd captures inbound frames by XDP, and outbound frames by TCX or by a socket's filter.
// Its programs are attached through BPF links and sockets, which never displace another program,
// and which the kernel removes when the process ends.
type ebpfBackEnd struct {
	programs *bpf.Capture
	features bpf.Features
	readers  []ring  // by worker
	ports    []hooks // by port
}

// hooks holds the attachments of the programs for one port.
type hooks struct {
	inbound  map[int]link.Link // XDP, by the kernel index of the receiving device
	outbound link.Link         // TCX; nil if it is not attached
	// socket carries the outbound program where there is no TCX. It is made at
	// the start, and bound to each link anew, which takes no privileges.
	socket *outboundSocket
}

var ebpfNeeds = []capability.Capability{capability.BPF, capability.Perfmon, capability.NetAdmin}

// openEBPF loads the programs and creates their rings. It attaches to no interface.
func openEBPF(cfg *LiveConfig) (backEnd, error) {
	memlock := liftMemlock()
	e := &ebpfBackEnd{features: bpf.Probe(), ports: make([]hooks, len(cfg.Ports))}
	var err error
	e.programs, err = bpf.Load(&bpf.Config{
		Steering:   *cfg.steering(),
		Features:   e.features,
		RingSize:   cfg.RingSize,
		Drop:       cfg.Mirror,
		ExactTimes: cfg.ExactTimes,
		LongFrames: cfg.LongFrames,
	})
	if err != nil {
		return nil, fmt.Errorf("load the eBPF programs: %w", explainLoad(err, memlock, ebpfNeeds, "--capture afpacket"))
	}
	for _, r := range e.programs.Rings {
		e.readers = append(e.readers, &blockReader{r, pollInterval(cfg.RingSize, len(cfg.Ports))})
	}
	for i := range e.ports {
		e.ports[i].inbound = map[int]link.Link{}
		if e.features.TCX || e.programs.Outbound == nil {
			continue
		}
		if e.ports[i].socket, err = newOutboundSocket(e.programs.Outbound); err != nil {
			e.close()
			return nil, err
		}
	}
	return e, nil
}

func (e *ebpfBackEnd) lacks() string {
	if e.programs.Outbound == nil {
		return "this kernel cannot show eBPF capture what the host sends"
	}
	return ""
}

func (e *ebpfBackEnd) rings() []ring { return e.readers }

// attach detaches the port from its former link, and attaches the outbound program to the new link.
// The inbound program is left to receiveOn.
func (e *ebpfBackEnd) attach(port int, attrs *netlink.LinkAttrs) (err error) {
	h := &e.ports[port]
	h.unhook()
	switch {
	case attrs.EncapType == "loopback": // what leaves it also arrives on it
	case attrs.EncapType != "ether":
		return errors.New("it is no Ethernet device, which XDP needs (use --capture afpacket)")
	case h.socket != nil:
		return h.socket.bind(attrs.Index)
	case e.features.TCX:
		h.outbound, err = link.AttachTCX(link.TCXOptions{
			Interface: attrs.Index,
			Program:   e.programs.Outbound,
			Attach:    ebpf.AttachTCXEgress,
			Anchor:    link.Head(),
		})
		if err != nil {
			return fmt.Errorf("attach to TC: %w", explainAttach(err))
		}
	}
	return nil
}

// receiveOn attaches the XDP program to the receivers that lack it, and detaches it from the port's
// other devices. It tries every receiver, and returns the first error.
func (e *ebpfBackEnd) receiveOn(port int, receivers []nic.Device) error {
	inbound := e.ports[port].inbound
	wanted := map[int]bool{}
	var errs []error
	for _, d := range receivers {
		wanted[d.Index] = true
		if inbound[d.Index] != nil {
			continue
		}
		hook, err := attachXDP(e.programs.Inbound, d.LinkAttrs)
		if err == nil {
			inbound[d.Index] = hook
		} else if d.MasterIndex != 0 { // the caller names only the port, not the member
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

// release closes a program, link or socket. None holds data, so an error would lose nothing.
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

func (e *ebpfBackEnd) detach() {
	for i := range e.ports {
		h := &e.ports[i]
		h.unhook()
		if h.socket != nil {
			release(h.socket)
			h.socket = nil
		}
	}
}

func (e *ebpfBackEnd) close() {
	e.detach()
	e.programs.Close()
}

// capabilities finds out, by trying, whether a loaded program can be used without any capability.
// Older kernels refuse every BPF call without CAP_BPF.
func (e *ebpfBackEnd) capabilities() []capability.Capability {
	err := capability.Without(func() error {
		_, err := e.programs.Inbound.Stats()
		return err
	})
	if err != nil {
		return []capability.Capability{capability.BPF}
	}
	return nil
}

// pollInterval returns the time in which the ports, at line rate, fill a sixteenth of a ring, held
// to between 1 and 10 ms. Workers poll, since waking them would make the kernel program take a
// lock.
func pollInterval(ringSize, ports int) time.Duration {
	const bytesPerMicrosecond = 1310 // with minimal frames at 10 Gbit/s
	fills := time.Duration(ringSize/16/bytesPerMicrosecond/ports) * time.Microsecond
	return min(max(fills, time.Millisecond), 10*time.Millisecond)
}

// blockReader is a worker's end of the eBPF back end.
type blockReader struct {
	*bpf.Ring
	interval time.Duration // how long wait sleeps
}

func (r *blockReader) read(frames []packet.Frame, clock *steadyClock) int {
	return r.Read(frames, clock.base)
}

func (r *blockReader) wait() {
	interval := unix.NsecToTimespec(int64(r.interval))
	_ = unix.Nanosleep(&interval, nil) // an interruption is only an early return
}

func (r *blockReader) drops() uint64 { return r.Dropped() }

func (r *blockReader) backlog() Backlog {
	opened, waiting, room := r.Backlog()
	return Backlog{Read: opened, Waiting: waiting, Room: room}
}
