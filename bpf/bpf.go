// Package bpf holds the probe's kernel programs, and the probe's end of the
// rings that they fill. The compiled objects are committed, so that building
// needs no clang; `make generate` renews them.
package bpf

//go:generate -command compile go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -no-global-types
//go:generate compile -type sample -type sample_flag -type block_layout -type processor capture capture.c -- -Wall -Werror -I/usr/include/$MULTIARCH -fdebug-prefix-map=/usr/include/$MULTIARCH=/usr/include
//go:generate compile locking capture.c -- -DSPIN_LOCKS -Wall -Werror -I/usr/include/$MULTIARCH -fdebug-prefix-map=/usr/include/$MULTIARCH=/usr/include

import (
	"errors"
	"math/rand/v2"

	"github.com/cilium/ebpf"

	"flowprobe/internal/packet"
)

// Limits that the programs have too.
const (
	MaxWorkers = 64
	SnapLength = 512
	// LongSnapLength takes a hello of 16 KB that offload has merged into one frame.
	LongSnapLength = 17 << 10
)

// Kept returns the most bytes that are kept of a frame.
func Kept(longFrames bool) int {
	if longFrames {
		return LongSnapLength
	}
	return SnapLength
}

// InboundName is what the kernel calls the XDP program.
const InboundName = captureProgProbeInbound

// Steering says how frames are shared out.
type Steering struct {
	Workers     int
	Decap       packet.Decap
	TunnelPorts packet.TunnelPorts

	seed       uint64 // chosen at random if 0
	alwaysWalk bool
}

func (s *Steering) apply(spec *ebpf.CollectionSpec) error {
	for s.seed == 0 {
		s.seed = rand.Uint64()
	}
	v := spec.Variables
	return errors.Join(
		v[captureVarWorkers].Set(uint32(s.Workers)),
		v[captureVarSeed].Set(s.seed),
		v[captureVarDecap].Set(s.Decap),
		v[captureVarTunnelPorts].Set(s.TunnelPorts.Table(s.Decap)),
		v[captureVarAlwaysWalk].Set(s.alwaysWalk),
	)
}

// LoadFanout loads the program that chooses among AF_PACKET sockets.
func LoadFanout(s *Steering) (*ebpf.Program, error) {
	spec, err := loadCapture()
	if err != nil {
		return nil, err
	}
	if err := s.apply(spec); err != nil {
		return nil, err
	}
	var loaded struct {
		Program *ebpf.Program `ebpf:"probe_fanout"`
	}
	err = spec.LoadAndAssign(&loaded, nil)
	return loaded.Program, err
}
