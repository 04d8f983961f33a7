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
	Mirror   bool // the ports serve no other purpose: offloads may be switched off, and XDP drops the frames
	Workers  int
	RingSize int // in bytes, for each worker; rounded down to a power of two
	// FewerWorkers and SmallerRings say that Workers and RingSize are only defaults, which OpenLive
	// may lower if it has to.
	FewerWorkers, SmallerRings bool
	// ExactTimes keeps eBPF capture from giving frames of a flood the same time.
	ExactTimes bool
	// LongFrames keeps enough of each frame for its application's first message.
	LongFrames bool
	// Decode is the workers' configuration. Steering opens the same tunnels as they do.
	Decode packet.Config
}

func (c *LiveConfig) totalRingSize() int64 { return int64(c.RingSize) * int64(c.Workers) }

func (c *LiveConfig) steering() *bpf.Steering {
	return &bpf.Steering{Workers: c.Workers, Decap: c.Decode.Decap, TunnelPorts: c.Decode.TunnelPorts}
}

// Live captures on interfaces, and follows them as they come and go. Its owner gives each of the
// Sources to one worker, and calls Close after the workers have stopped reading.
type Live struct {
	cfg           LiveConfig
	backEnd       backEnd
	sources       []*Source
	promiscuousFD int // a packet socket that keeps the links promiscuous while it is open

	// The goroutine that watches the links owns these while it runs.
	ports []portState
	nics  nicTracker

	// That goroutine publishes these to the workers.
	nicDrops atomic.Pointer[nic.Account]
	aliases  atomic.Pointer[[]alias]
	gaps     atomic.Uint64 // times that a port was down or gone

	stop     func()        // calls detach, once
	stopped  atomic.Bool   // the back end is detached
	done     chan struct{} // closed to end the watching goroutine
	watching sync.WaitGroup
}

// OpenLive starts to capture on the ports of cfg, of which there must be at least one. Each must
// exist, but may be down. The result may have fewer workers than cfg asks for: see FewerWorkers.
func OpenLive(cfg LiveConfig) (*Live, error) {
	l := &Live{
		cfg:   cfg,
		ports: make([]portState, len(cfg.Ports)),
		nics:  nicTracker{xdp: cfg.EBPF, mirror: cfg.Mirror},
		done:  make(chan struct{}),
	}
	l.stop = sync.OnceFunc(l.detach)
	l.nicDrops.Store(&nic.Account{})
	found := make([][]nic.Device, len(cfg.Ports))
	for i, port := range cfg.Ports {
		var err error
		if found[i], err = findDevices(port.Name); err != nil {
			return nil, fmt.Errorf("open %s: %w", port.Name, err)
		}
		isSameLink := func(other []nic.Device) bool { return other[0].Index == found[i][0].Index }
		if slices.ContainsFunc(found[:i], isSameLink) {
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

// lackRemedy goes with the message of backEnd.lacks.
const lackRemedy = "a mirror port sends nothing; elsewhere use --capture afpacket, or a later kernel"

// open opens the socket for promiscuous mode, and the back end.
func (l *Live) open() (err error) {
	if l.promiscuousFD, err = packetSocket(); err != nil {
		return err
	}
	open := openAFPacket
	if l.cfg.EBPF {
		open = openEBPF
	}
	if l.backEnd, err = openBackEnd(&l.cfg, memory.Limit(), open); err != nil {
		_ = unix.Close(l.promiscuousFD)
	}
	return err
}

// Sources returns a source for each worker. Stopping one stops all.
func (l *Live) Sources() []*Source { return l.sources }

// Ports returns the ports, with the indexes that records now give for them. Any goroutine may call
// it.
func (l *Live) Ports() []Port {
	aliases := *l.aliases.Load()
	ports := make([]Port, len(l.cfg.Ports))
	current := aliases[len(aliases)-len(ports):] // see publish
	for i := range ports {
		ports[i] = current[i].Port
	}
	return ports
}

// Links returns, by the name of each port, whether frames can arrive on it. Any goroutine may call
// it.
func (l *Live) Links() map[string]bool {
	up := map[string]bool{}
	for i, port := range l.cfg.Ports {
		up[port.Name] = !l.ports[i].down.Load()
	}
	return up
}

// Capabilities returns the capabilities that the process must keep when it drops its privileges, so
// that it can attach to new links and change their offloads.
func (l *Live) Capabilities() []capability.Capability {
	needed := l.backEnd.capabilities()
	if l.cfg.Mirror {
		needed = append(needed, capability.NetAdmin)
	}
	return needed
}

// detach ends the watching goroutine and stops capture. Frames in the rings stay readable.
func (l *Live) detach() {
	close(l.done)
	l.watching.Wait()
	l.countNICDrops() // first, since detaching XDP resets some NICs
	l.backEnd.detach()
	l.stopped.Store(true)
}

// Close stops capture, releases the rings, and restores the offloads that Mirror changed. Frames
// that were read become invalid.
func (l *Live) Close() {
	l.stop()
	l.backEnd.close()
	_ = unix.Close(l.promiscuousFD)
	l.nics.restoreOffloads()
}
