package capture

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/nic"
	"flowprobe/internal/packet"
)

// Limits of live capture.
const (
	MaxPorts    = 64
	MaxWorkers  = bpf.MaxWorkers
	MinRingSize = 32 << 10
	MaxRingSize = 1 << 30
)

// LiveConfig says how to capture.
type LiveConfig struct {
	Ports   []Port
	EBPF    bool // XDP and TC instead of AF_PACKET
	Mirror  bool // the ports serve no other purpose
	Workers int
	// FewerWorkers allows a single worker where frames cannot be steered.
	FewerWorkers bool
	RingSize     int // for each worker; rounded down to a power of two
	Decode       packet.Config
}

func (c *LiveConfig) steering() *bpf.Steering {
	s := &bpf.Steering{Workers: c.Workers, Decap: uint8(c.Decode.Decap)}
	for port, kind := range c.Decode.TunnelPorts.Resolve(c.Decode.Decap) {
		s.TunnelPorts[port] = uint8(kind)
	}
	return s
}

// backEnd is a way to get frames from the kernel.
type backEnd interface {
	rings() []ring // one for each worker
	// attach starts to capture on a link, in place of the port's former one.
	attach(port int, link *netlink.LinkAttrs) error
	// detach stops capture everywhere. What is in the rings stays readable.
	detach()
	close()
}

// ring is one worker's end of a back end.
type ring interface {
	// read returns frames that are valid until the next call, timed by clock.
	read(frames []packet.Frame, clock *steadyClock) int
	// wait returns when there may be frames, and after patience at the latest.
	wait()
	drops() uint64
}

// Live captures on interfaces, and follows them as they come and go.
type Live struct {
	cfg     LiveConfig
	backEnd backEnd
	sources []Source
	holder  int // a socket that keeps the links promiscuous while it is open

	ports    []portState // owned by the goroutine that watches the links
	aliases  atomic.Pointer[[]alias]
	gaps     atomic.Uint64
	stopped  atomic.Bool
	stop     func()
	done     chan struct{}
	watching sync.WaitGroup
}

// OpenLive starts to capture.
func OpenLive(cfg LiveConfig) (*Live, error) {
	cfg.RingSize = 1 << (bits.Len(uint(cfg.RingSize)) - 1)
	l := &Live{cfg: cfg, ports: make([]portState, len(cfg.Ports)), done: make(chan struct{})}
	l.stop = sync.OnceFunc(l.detach)
	links := make([]*netlink.LinkAttrs, len(cfg.Ports))
	for i, port := range cfg.Ports {
		var err error
		if links[i], err = FindLink(port.Name); err != nil {
			return nil, fmt.Errorf("open %s: %w", port.Name, err)
		}
		if slices.ContainsFunc(links[:i], func(o *netlink.LinkAttrs) bool { return o.Index == links[i].Index }) {
			return nil, fmt.Errorf("open %s: it is named twice", port.Name)
		}
		l.ports[i].Port = port
	}
	if err := l.openBackEnd(); err != nil {
		return nil, fmt.Errorf("open %s: %w", cfg.Ports[0].Name, err)
	}
	clock := newSteadyClock(systemClocks())
	for i, r := range l.backEnd.rings() {
		l.sources = append(l.sources, &liveSource{live: l, ring: r, clock: clock, first: i == 0})
	}
	for i, link := range links {
		if err := l.attach(i, link); err != nil {
			l.Close()
			return nil, fmt.Errorf("open %s: %w", link.Name, err)
		}
	}
	l.watching.Go(l.watch)
	return l, nil
}

func (l *Live) openBackEnd() (err error) {
	if l.holder, err = packetSocket(); err != nil {
		return err
	}
	if l.cfg.EBPF {
		l.backEnd, err = openEBPF(&l.cfg)
	} else if l.backEnd, err = openAFPacket(&l.cfg); errors.Is(err, errNoSteering) && l.cfg.FewerWorkers {
		slog.Info("using one worker", "cause", err)
		l.cfg.Workers = 1
		l.backEnd, err = openAFPacket(&l.cfg)
	}
	if err != nil {
		_ = unix.Close(l.holder)
	}
	return err
}

// Sources returns a source for each worker. Stopping one stops all.
func (l *Live) Sources() []Source { return l.sources }

// Ports returns the ports with the indexes that records now give for them.
func (l *Live) Ports() []Port {
	aliases := *l.aliases.Load()
	ports := make([]Port, len(l.cfg.Ports))
	for i := range ports {
		ports[i] = aliases[len(aliases)-len(ports)+i].Port
	}
	return ports
}

// Links tells any goroutine, for each port, whether frames can arrive on it.
func (l *Live) Links() map[string]bool {
	up := map[string]bool{}
	for i, port := range l.cfg.Ports {
		up[port.Name] = !l.ports[i].down.Load()
	}
	return up
}

// Capabilities returns those that following the links still needs.
func (l *Live) Capabilities() (needed []int) {
	if l.cfg.Mirror {
		needed = append(needed, unix.CAP_NET_ADMIN)
	}
	if l.cfg.EBPF && !nic.KernelAtLeast(5, 19) { // since then, holding the program is enough to attach it
		needed = append(needed, unix.CAP_BPF)
	}
	return needed
}

// Damage returns nothing: only files can be damaged.
func (l *Live) Damage() []error { return nil }

func (l *Live) detach() {
	close(l.done)
	l.watching.Wait()
	l.backEnd.detach()
	l.stopped.Store(true)
}

// Close releases everything, and restores the offloads that Mirror changed.
func (l *Live) Close() {
	l.stop()
	l.backEnd.close()
	_ = unix.Close(l.holder)
	for i := range l.ports {
		l.ports[i].restoreOffloads()
	}
}

// settleTime is how long a frame can take from the wire to a worker's view.
const settleTime = 2*blockTimeout + 20*time.Millisecond

// liveSource is one worker's Source.
type liveSource struct {
	live      *Live
	ring      ring
	clock     steadyClock
	first     bool  // it reports what concerns all workers
	stoppedAt int64 // when it noticed Stop
}

func (s *liveSource) Read(frames []packet.Frame, wait bool) (int, error) {
	s.clock.tick()
	n := s.ring.read(frames, &s.clock)
	if n == 0 && wait {
		if s.stoppedAt != 0 && s.clock.now-s.stoppedAt > int64(settleTime) {
			return 0, io.EOF
		}
		if s.stoppedAt == 0 && s.live.stopped.Load() {
			s.stoppedAt = s.clock.now
		}
		s.ring.wait()
		s.clock.tick()
		n = s.ring.read(frames, &s.clock)
	}
	relabel(frames[:n], *s.live.aliases.Load())
	return n, nil
}

func (s *liveSource) Now() int64 { return s.clock.now - int64(settleTime) }

func (s *liveSource) Status() Status {
	status := Status{Drops: s.ring.drops(), Skew: s.clock.skew}
	if s.first {
		status.LinkGaps = s.live.gaps.Load()
	}
	return status
}

func (s *liveSource) Stop() { s.live.stop() }
