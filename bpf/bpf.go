// Package bpf holds the probe's kernel programs, and the user-space end of the rings that they
// fill. The compiled objects are committed, so that building needs no clang; `make generate`
// rebuilds them.
//
// capture.c has the programs' entry points. They choose a worker for each frame (steer.h), give it
// a timestamp (clock.h) and copy it into that worker's ring (ring.h), which ring.go reads.
package bpf

//go:generate sh generate.sh

import (
	"errors"
	"math/rand/v2"

	"github.com/cilium/ebpf"

	"flowprobe/internal/packet"
)

// Limits that common.h and ring.h define too, with the same values.
const (
	MaxWorkers = 64
	// SnapLength is the most bytes that are normally captured of a frame.
	SnapLength = 512
	// LongSnapLength has room for a TLS hello of 16 KB that offload has merged into one frame.
	LongSnapLength = 17 << 10
)

// MaxCaptured returns the most bytes that are captured of a frame: the snap length in use.
func MaxCaptured(longFrames bool) int {
	if longFrames {
		return LongSnapLength
	}
	return SnapLength
}

// InboundName is what the kernel calls the XDP program.
const InboundName = captureProgProbeInbound

// Steering says how frames are distributed among workers. Decap and TunnelPorts should be those of
// the decoder, so that the kernel hashes the same addresses that end up in the flow key.
type Steering struct {
	Workers     int
	Decap       packet.Decap
	TunnelPorts packet.TunnelPorts

	seed       uint64 // of the hash; chosen at random if 0
	alwaysWalk bool   // for tests: skip the fast path at fixed offsets
}

// apply sets the programs' steering constants in spec. It also chooses s.seed if that is 0.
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

// LoadFanout loads the program that chooses a socket of an AF_PACKET fanout group for each frame.
// The caller closes it.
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
