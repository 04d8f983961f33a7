// Package bpf holds the probe's kernel programs. The compiled objects are
// committed, so that building needs no clang; `make generate` renews them.
package bpf

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -type sample -type sample_flag capture capture.c -- -Wall -Werror -I/usr/include/$MULTIARCH -fdebug-prefix-map=/usr/include/$MULTIARCH=/usr/include

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/cilium/ebpf"
)

// Limits that capture.c has too.
const (
	MaxWorkers = 64
	SnapLength = 512
)

// Sample is what precedes a frame's bytes in a ring.
type Sample = captureSample

// The flags of a Sample.
const (
	Outbound = uint16(captureSampleFlagSAMPLE_OUTBOUND)
	Tagged   = uint16(captureSampleFlagSAMPLE_TAGGED)
)

// Steering says how frames are shared out.
type Steering struct {
	Workers     int
	Decap       uint8          // the bits of packet.Decap
	TunnelPorts [1 << 16]uint8 // one such bit for each UDP port
}

func (s *Steering) spec() (*ebpf.CollectionSpec, error) {
	spec, err := loadCapture()
	if err != nil {
		return nil, err
	}
	v := spec.Variables
	return spec, errors.Join(v["workers"].Set(uint32(s.Workers)), v["seed"].Set(rand.Uint64()),
		v["decap"].Set(s.Decap), v["tunnel_ports"].Set(&s.TunnelPorts))
}

// LoadFanout loads the program that chooses among AF_PACKET sockets.
func LoadFanout(s *Steering) (*ebpf.Program, error) {
	var loaded struct {
		Program *ebpf.Program `ebpf:"probe_fanout"`
	}
	spec, err := s.spec()
	if err == nil {
		err = spec.LoadAndAssign(&loaded, nil)
	}
	return loaded.Program, err
}

// Capture is the loaded programs of the eBPF back end, and their rings.
type Capture struct {
	Inbound  *ebpf.Program `ebpf:"probe_inbound"`  // for XDP
	Outbound *ebpf.Program `ebpf:"probe_outbound"` // for TC
	Drops    *ebpf.Map     `ebpf:"drops"`
	Table    *ebpf.Map     `ebpf:"rings"`
	Rings    []*ebpf.Map   // by worker
}

// LoadCapture loads the programs, with a ring of ringSize bytes, a power of
// two, for each worker. With drop, inbound frames end in the driver.
func LoadCapture(s *Steering, ringSize int, drop bool) (*Capture, error) {
	spec, err := s.spec()
	if err == nil {
		err = spec.Variables["wake_every"].Set(uint64(ringSize / 16))
	}
	if drop && err == nil {
		const xdpDrop = uint32(1)
		err = spec.Variables["verdict"].Set(xdpDrop)
	}
	c := &Capture{}
	if err == nil {
		err = spec.LoadAndAssign(c, nil)
	}
	if err != nil {
		return nil, err
	}
	for worker := range uint32(s.Workers) {
		ring, err := ebpf.NewMap(&ebpf.MapSpec{Name: "probe_ring", Type: ebpf.RingBuf, MaxEntries: uint32(ringSize)})
		if err == nil {
			c.Rings = append(c.Rings, ring)
			err = c.Table.Put(worker, ring)
		}
		if err != nil {
			c.Close()
			return nil, fmt.Errorf("create a ring: %w", err)
		}
	}
	return c, nil
}

// Close releases the programs and maps.
func (c *Capture) Close() {
	_, _ = c.Inbound.Close(), c.Outbound.Close() // closing these loses nothing
	for _, m := range append(c.Rings, c.Drops, c.Table) {
		_ = m.Close()
	}
}
