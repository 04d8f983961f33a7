package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"runtime"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const (
	minBlockSize = 2 << 10
	// MaxBlockSize is the size of a large ring's blocks.
	MaxBlockSize = 64 << 10
)

// Config says how to capture.
type Config struct {
	Steering
	Features
	RingSize   int  // for each worker; a power of two
	Drop       bool // inbound frames end in the driver
	ExactTimes bool // each frame gets a reading of the clock
	LongFrames bool // up to LongSnapLength

	weakOrder bool // order the stores even where the processor does
}

// Capture is the loaded programs of the eBPF back end, and their rings.
type Capture struct {
	Inbound *ebpf.Program // for XDP
	// Outbound is for TCX or, without that, for a packet socket. It is nil
	// without Atomics too, since a socket's program may take no spin lock.
	Outbound *ebpf.Program
	Rings    []*Ring // by worker

	loaded     *ebpf.Collection
	processors []captureProcessor
	mappings   [][]byte
}

// geometry is how each ring is divided.
type geometry struct {
	processors        int
	blockSize, blocks int
	offers            int
}

// divide adds a block for each processor to the size that was asked for. Those
// that hold a block and fall idle then take nothing from a busy one.
func divide(ringSize, processors, snapLength int) geometry {
	g := geometry{processors: processors, blockSize: MaxBlockSize}
	for g.blockSize > max(minBlockSize, 4*snapLength) && ringSize/g.blockSize < max(16, 4*processors) {
		g.blockSize /= 2
	}
	g.blocks = max(ringSize/g.blockSize, 2) + processors
	g.offers = 1 << bits.Len(uint(g.blocks-1))
	return g
}

func (g geometry) ring() *ebpf.MapSpec {
	return &ebpf.MapSpec{
		Name: "probe_ring", Type: ebpf.Array, Flags: unix.BPF_F_MMAPABLE,
		KeySize: 4, ValueSize: uint32(g.blockSize), MaxEntries: uint32(g.blocks),
	}
}

// outbound names the program for outbound frames, if there can be one.
func (f Features) outbound() string {
	switch {
	case f.TCX:
		return captureProgProbeOutbound
	case f.Atomics:
		return captureProgProbeSent
	}
	return ""
}

// spec returns the programs that this kernel can run, set up for cfg.
func (cfg *Config) spec(g geometry) (*ebpf.CollectionSpec, error) {
	load := loadCapture
	if !cfg.Atomics {
		load = loadLocking
	}
	spec, err := load()
	if err != nil {
		return nil, err
	}
	for name := range spec.Programs {
		if name != InboundName && name != cfg.outbound() {
			delete(spec.Programs, name)
		}
	}
	if cfg.MultiBuffer {
		spec.Programs[InboundName].Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	spec.Maps[captureMapRings].InnerMap = g.ring()
	spec.Maps[captureMapOffers].MaxEntries = uint32(cfg.Workers * g.offers)
	spec.Maps[captureMapProcessors].MaxEntries = uint32(g.processors)
	if !cfg.Atomics {
		spec.Maps[lockingMapLocks].MaxEntries = uint32(MaxWorkers + g.processors)
	}
	const xdpDrop, xdpPass = uint32(1), uint32(2)
	verdict := xdpPass
	if cfg.Drop {
		verdict = xdpDrop
	}
	v := spec.Variables
	return spec, errors.Join(
		cfg.apply(spec),
		v[captureVarVerdict].Set(verdict),
		v[captureVarLastOffset].Set(uint64(g.blockSize-binary.Size(captureSample{})-Kept(cfg.LongFrames))),
		v[captureVarSnapLength].Set(uint64(Kept(cfg.LongFrames))),
		v[captureVarOfferSlots].Set(uint64(g.offers)),
		v[captureVarMultiBuffer].Set(cfg.MultiBuffer),
		v[captureVarExactTimes].Set(cfg.ExactTimes),
		v[captureVarWeakOrder].Set(cfg.weakOrder || runtime.GOARCH != "amd64"),
	)
}

// Load loads the programs, with a ring for each worker.
func Load(cfg *Config) (*Capture, error) {
	processors, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, err
	}
	g := divide(cfg.RingSize, processors, Kept(cfg.LongFrames))
	spec, err := cfg.spec(g)
	if err != nil {
		return nil, err
	}
	loaded, err := ebpf.NewCollection(spec)
	if err != nil {
		return nil, err
	}
	c := &Capture{loaded: loaded, Inbound: loaded.Programs[InboundName], Outbound: loaded.Programs[cfg.outbound()]}
	if err := c.addRings(g, cfg.Workers); err != nil {
		c.Close()
		return nil, fmt.Errorf("create a ring: %w", err)
	}
	return c, nil
}

func (c *Capture) addRings(g geometry, workers int) error {
	offers, err := c.mmap(c.loaded.Maps[captureMapOffers])
	if err != nil {
		return err
	}
	processors, err := c.mmap(c.loaded.Maps[captureMapProcessors])
	if err != nil {
		return err
	}
	c.processors = view[captureProcessor](processors)
	for worker := range workers {
		blocks, err := c.addBlocks(g, worker)
		if err != nil {
			return err
		}
		ring := NewRing(blocks, g.blockSize, view[atomic.Uint64](offers)[worker*g.offers:][:g.offers])
		for i := range c.processors {
			ring.dropped = append(ring.dropped, shared(&c.processors[i].Lanes[worker].Dropped))
		}
		c.Rings = append(c.Rings, ring)
	}
	return nil
}

func (c *Capture) addBlocks(g geometry, worker int) ([]byte, error) {
	blocks, err := ebpf.NewMap(g.ring())
	if err != nil {
		return nil, err
	}
	defer func() { _ = blocks.Close() }() // the table and the mapping keep it
	if err := c.loaded.Maps[captureMapRings].Put(uint32(worker), blocks); err != nil {
		return nil, err
	}
	return c.mmap(blocks)
}

// mmap maps an array until Close. Map.Memory would not give out its bytes.
func (c *Capture) mmap(array *ebpf.Map) ([]byte, error) {
	mapped, err := unix.Mmap(array.FD(), 0, int(array.MaxEntries())*int(array.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	c.mappings = append(c.mappings, mapped)
	return mapped, nil
}

// Close releases the programs and the rings.
func (c *Capture) Close() {
	for _, mapped := range c.mappings {
		_ = unix.Munmap(mapped) // it is whole, so this cannot fail
	}
	c.loaded.Close()
}
