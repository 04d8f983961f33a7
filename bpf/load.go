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

// Config says how the capture programs are to work.
type Config struct {
	Steering
	Features
	RingSize   int  // in bytes, for each worker; a power of two
	Drop       bool // drop inbound frames after capture, so that they never reach the network stack
	ExactTimes bool // read the clock for every frame, even on a busy CPU
	LongFrames bool // capture up to LongSnapLength bytes of a frame

	weakOrder bool // for tests: use the memory barriers even on a CPU that needs none
}

// Capture holds the loaded programs of the eBPF back end, and their rings. Its owner attaches the
// programs, gives each ring to one worker, and calls Close once no worker reads any more.
type Capture struct {
	Inbound *ebpf.Program // for XDP
	// Outbound is for TCX or, without TCX, for a packet socket. It is nil if the kernel lacks both
	// TCX and Atomics, since a socket's program may not take a spin lock.
	Outbound *ebpf.Program
	Rings    []*Ring // by worker

	loaded    *ebpf.Collection
	cpuStates []captureCpuState // shared with the kernel
	mappings  [][]byte          // to unmap at Close
}

// geometry says how each ring is divided into blocks.
type geometry struct {
	cpus              int
	blockSize, blocks int
	offers            int // slots for offering blocks; a power of two, and at least blocks
}

// newGeometry shrinks the blocks until a ring has enough of them for all CPUs, as far as the snap
// length allows. It adds a block for each CPU to the size that was asked for, so that CPUs which
// hold a block and fall idle take nothing from a busy CPU.
func newGeometry(ringSize, cpus, snapLength int) geometry {
	g := geometry{cpus: cpus, blockSize: MaxBlockSize}
	smallestBlock := max(minBlockSize, 4*snapLength)
	wantedBlocks := max(16, 4*cpus)
	for g.blockSize > smallestBlock && ringSize/g.blockSize < wantedBlocks {
		g.blockSize /= 2
	}
	g.blocks = max(ringSize/g.blockSize, 2) + cpus
	g.offers = 1 << bits.Len(uint(g.blocks-1))
	return g
}

// ring returns the specification of the array map that holds one ring's blocks.
func (g geometry) ring() *ebpf.MapSpec {
	return &ebpf.MapSpec{
		Name: "probe_ring", Type: ebpf.Array, Flags: unix.BPF_F_MMAPABLE,
		KeySize: 4, ValueSize: uint32(g.blockSize), MaxEntries: uint32(g.blocks),
	}
}

// outbound returns the name of the program for outbound frames, or "" if the kernel can run
// neither.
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
	spec.Maps[captureMapCpuStates].MaxEntries = uint32(g.cpus)
	if !cfg.Atomics {
		spec.Maps[lockingMapLocks].MaxEntries = uint32(MaxWorkers + g.cpus)
	}
	const xdpDrop, xdpPass = uint32(1), uint32(2)
	verdict := xdpPass
	if cfg.Drop {
		verdict = xdpDrop
	}
	snapLength := MaxCaptured(cfg.LongFrames)
	lastOffset := g.blockSize - binary.Size(captureSample{}) - snapLength
	v := spec.Variables
	return spec, errors.Join(
		cfg.apply(spec),
		v[captureVarVerdict].Set(verdict),
		v[captureVarLastOffset].Set(uint64(lastOffset)),
		v[captureVarSnapLength].Set(uint64(snapLength)),
		v[captureVarOfferSlots].Set(uint64(g.offers)),
		v[captureVarMultiBuffer].Set(cfg.MultiBuffer),
		v[captureVarExactTimes].Set(cfg.ExactTimes),
		v[captureVarWeakOrder].Set(cfg.weakOrder || runtime.GOARCH != "amd64"),
	)
}

// Load loads the programs and creates a ring for each worker. It attaches nothing.
func Load(cfg *Config) (*Capture, error) {
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, err
	}
	g := newGeometry(cfg.RingSize, cpus, MaxCaptured(cfg.LongFrames))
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

// addRings maps the memory that is shared with the kernel, and creates a Ring over it for each
// worker.
func (c *Capture) addRings(g geometry, workers int) error {
	offers, err := c.mmap(c.loaded.Maps[captureMapOffers])
	if err != nil {
		return err
	}
	cpuStates, err := c.mmap(c.loaded.Maps[captureMapCpuStates])
	if err != nil {
		return err
	}
	c.cpuStates = view[captureCpuState](cpuStates)
	for worker := range workers {
		blocks, err := c.addBlocks(g, worker)
		if err != nil {
			return err
		}
		ownOffers := view[atomic.Uint64](offers)[worker*g.offers:][:g.offers]
		ring := NewRing(blocks, g.blockSize, ownOffers)
		for i := range c.cpuStates {
			ring.dropped = append(ring.dropped, asAtomic(&c.cpuStates[i].Lanes[worker].Dropped))
		}
		c.Rings = append(c.Rings, ring)
	}
	return nil
}

// addBlocks creates the blocks of a worker's ring, registers them with the programs, and returns
// them mapped.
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
	size := int(array.MaxEntries()) * int(array.ValueSize())
	mapped, err := unix.Mmap(array.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	c.mappings = append(c.mappings, mapped)
	return mapped, nil
}

// Close releases the programs and unmaps the rings. Frames that were read from them become invalid.
func (c *Capture) Close() {
	for _, mapped := range c.mappings {
		_ = unix.Munmap(mapped) // unmapping a whole mapping cannot fail
	}
	c.loaded.Close()
}
