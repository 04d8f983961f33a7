package capture

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/capture/nic"
	"flowprobe/internal/host/capability"
	"flowprobe/internal/host/memory"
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
	Ports    []Port
	EBPF     bool // XDP and TC instead of AF_PACKET
	Mirror   bool // the ports serve no other purpose
	Workers  int
	RingSize int // for each worker; rounded down to a power of two
	// These say that Workers and RingSize are defaults, and less will do.
	FewerWorkers, SmallerRings bool
	// ExactTimes keeps eBPF capture from giving frames of a flood the same time.
	ExactTimes bool
	// LongFrames keeps enough of each frame for its application's first message.
	LongFrames bool
	Decode     packet.Config
}

func (c *LiveConfig) steering() *bpf.Steering {
	return &bpf.Steering{Workers: c.Workers, Decap: c.Decode.Decap, TunnelPorts: c.Decode.TunnelPorts}
}

// Live captures on interfaces, and follows them as they come and go.
type Live struct {
	cfg     LiveConfig
	backEnd backEnd
	sources []*Source
	holder  int // a socket that keeps the links promiscuous while it is open

	ports     []portState // owned by the goroutine that watches the links
	cards     cards       // likewise
	cardDrops atomic.Pointer[nic.Account]
	aliases   atomic.Pointer[[]alias]
	gaps      atomic.Uint64
	stopped   atomic.Bool
	stop      func()
	done      chan struct{}
	watching  sync.WaitGroup
}

// OpenLive starts to capture.
func OpenLive(cfg LiveConfig) (*Live, error) {
	l := &Live{cfg: cfg, ports: make([]portState, len(cfg.Ports)), cards: cards{xdp: cfg.EBPF, mirror: cfg.Mirror}, done: make(chan struct{})}
	l.stop = sync.OnceFunc(l.detach)
	l.cardDrops.Store(&nic.Account{})
	found := make([][]nic.Device, len(cfg.Ports))
	for i, port := range cfg.Ports {
		var err error
		if found[i], err = findDevices(port.Name); err != nil {
			return nil, fmt.Errorf("open %s: %w", port.Name, err)
		}
		if slices.ContainsFunc(found[:i], func(other []nic.Device) bool { return other[0].Index == found[i][0].Index }) {
			return nil, fmt.Errorf("open %s: it is named twice", port.Name)
		}
		l.ports[i].Port = port
	}
	if err := l.open(); err != nil {
		return nil, fmt.Errorf("open %s: %w", cfg.Ports[0].Name, err)
	}
	clock := newSteadyClock(systemClocks())
	for i, r := range l.backEnd.rings() {
		l.sources = append(l.sources, &Source{live: l, ring: r, clock: clock, first: i == 0})
	}
	for i, devices := range found {
		if err := l.attach(i, devices); err != nil {
			l.Close()
			return nil, fmt.Errorf("open %s: %w", devices[0].Name, err)
		}
	}
	if lack := l.backEnd.lacks(); lack != "" {
		slog.Warn(lack, "remedy", lackRemedy)
	}
	l.watching.Go(l.watch)
	return l, nil
}

const lackRemedy = "a mirror port sends nothing; elsewhere use --capture afpacket, or a later kernel"

func (l *Live) open() (err error) {
	if l.holder, err = packetSocket(); err != nil {
		return err
	}
	open := openAFPacket
	if l.cfg.EBPF {
		open = openEBPF
	}
	if l.backEnd, err = openBackEnd(&l.cfg, memory.Limit(), open); err != nil {
		_ = unix.Close(l.holder)
	}
	return err
}

// Sources returns a source for each worker. Stopping one stops all.
func (l *Live) Sources() []*Source { return l.sources }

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
func (l *Live) Capabilities() []capability.Capability {
	needed := l.backEnd.capabilities()
	if l.cfg.Mirror {
		needed = append(needed, capability.NetAdmin)
	}
	return needed
}

func (l *Live) detach() {
	close(l.done)
	l.watching.Wait()
	l.countCardDrops() // before the hooks go, which resets some cards
	l.backEnd.detach()
	l.stopped.Store(true)
}

// Close releases everything, and restores the offloads that Mirror changed.
func (l *Live) Close() {
	l.stop()
	l.backEnd.close()
	_ = unix.Close(l.holder)
	l.cards.restoreOffloads()
}
