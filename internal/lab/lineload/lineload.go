// Package lineload offers frames to a running XDP program at a set rate, without a NIC.
//
// The kernel's BPF_PROG_TEST_RUN repeats a small program of ours, which rewrites
// one frame in place and tail-calls the program under test. Nothing is
// transmitted, and one CPU reaches millions of frames a second. It needs root.
package lineload

//go:generate -command compile go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -no-global-types
//go:generate compile -type counters load load.c -- -Wall -Werror -I/usr/include/$MULTIARCH -fdebug-prefix-map=/usr/include/$MULTIARCH=/usr/include

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"flowprobe/bpf"
)

const (
	// MinRate is the lowest rate that the program can keep, in frames a second.
	MinRate = 300_000
	// BystanderPackets is the number of packets in each bystander's flow. A bystander is an ordinary flow that begins
	// during a flood, and whose record shows whether the probe keeps such flows exact.
	BystanderPackets = 10
	// BystanderHost is the last byte of the address that bystanders send to.
	BystanderHost = 3
)

// Traffic describes the frames of a load.
type Traffic struct {
	// Frame is the model of all frames. Its innermost packet is TCP or UDP.
	Frame []byte
	// IPAt is the offset of the innermost IP header, which must have no options.
	IPAt int
	// Flows is how many flows take turns at random. With 0, each frame is a new flow.
	Flows int
	// SourceBits and DestinationBits are how many low bits of each address differ among the flows, up to 32. The
	// source port always differs.
	SourceBits, DestinationBits int
	// Replies sends half of the frames in the other direction.
	Replies bool
	// IMIX gives a bare IPv4 frame the lengths 60, 590 and 1,514, in the ratio 7:4:1.
	IMIX bool
	// Bystanders is the number of short flows to another host that begin, one
	// after the other, during the load.
	Bystanders int
}

// Load is traffic at a rate, for a time.
type Load struct {
	Traffic
	Rate     float64 // frames a second, at least MinRate
	Duration time.Duration
}

// Result is what a load has offered. A CPU that is too slow for the rate offers less.
type Result struct {
	Frames uint64
	Rate   float64 // frames a second
	// Bystanders is the number of bystanders' flows that were sent whole.
	Bystanders int
}

// Offer runs the load through program on the calling thread, and returns when the load has ended. The frames seem to
// arrive on the interface with the given index, in that thread's network namespace.
func (l *Load) Offer(program *ebpf.Program, ifindex int) (Result, error) {
	frames := l.Rate * l.Duration.Seconds()
	if l.Rate < MinRate || frames > math.MaxUint32 {
		return Result{}, fmt.Errorf(
			"offer %.0f frames a second for %v: the rate must be at least %d, and the frames fewer than 2^32",
			l.Rate, l.Duration, MinRate)
	}
	objects, err := l.load(uint64(frames))
	if err != nil {
		return Result{}, fmt.Errorf("load the program that makes frames: %w", err)
	}
	defer func() { _ = objects.Close() }() // only closes descriptors
	if err := objects.Target.Put(uint32(0), program); err != nil {
		return Result{}, fmt.Errorf("link to the program under test: %w", err)
	}
	context := xdpContext{DataEnd: uint32(len(l.Frame)), IngressIfindex: uint32(ifindex)}
	options := &ebpf.RunOptions{Data: l.Frame, Context: context, Repeat: uint32(frames)}
	if _, err := objects.Offer.Run(options); err != nil {
		return Result{}, fmt.Errorf("offer frames: %w", err)
	}
	var progress loadCounters
	if err := objects.Progress.Get(&progress); err != nil {
		return Result{}, err
	}
	return Result{
		Frames:     progress.Frames,
		Rate:       float64(progress.Frames) / time.Duration(progress.Ended-progress.Began).Seconds(),
		Bystanders: int(progress.BystanderFrames / BystanderPackets),
	}, nil
}

// xdpContext is the kernel's struct xdp_md.
type xdpContext struct {
	Data, DataEnd, DataMeta, IngressIfindex, RxQueueIndex, EgressIfindex uint32
}

// load sets the program's constants for a load of the given number of frames, and loads it.
func (l *Load) load(frames uint64) (*loadObjects, error) {
	spec, err := loadLoad()
	if err != nil {
		return nil, err
	}
	if bpf.Probe().MultiBuffer { // a tail call needs the same flag on both programs
		spec.Programs[loadProgOffer].Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	// The program rewrites four bytes of each address: all of an IPv4 address, or the end of an IPv6 address.
	sourceAt, destinationAt := l.IPAt+12, l.IPAt+16
	if l.Frame[l.IPAt]>>4 == 6 {
		sourceAt, destinationAt = l.IPAt+20, l.IPAt+36
	}
	portsAt := destinationAt + 4
	// Both functions give words in network order, as the little-endian program loads them from the frame.
	word := func(at int) uint32 { return binary.LittleEndian.Uint32(l.Frame[at:]) }
	mask := func(bits int) uint32 {
		return binary.LittleEndian.Uint32(binary.BigEndian.AppendUint32(nil, uint32(uint64(1)<<bits-1)))
	}
	v := spec.Variables
	err = errors.Join(
		v[loadVarSourceAt].Set(uint32(sourceAt)),
		v[loadVarDestinationAt].Set(uint32(destinationAt)),
		v[loadVarPortsAt].Set(uint32(portsAt)),
		v[loadVarLengthAt].Set(uint32(l.IPAt+2)),
		v[loadVarSource].Set(word(sourceAt)),
		v[loadVarDestination].Set(word(destinationAt)),
		v[loadVarBystandersDestination].Set(word(destinationAt)&^mask(8)|BystanderHost<<24),
		v[loadVarDestinationPort].Set(binary.LittleEndian.Uint16(l.Frame[portsAt+2:])),
		v[loadVarSourceMask].Set(mask(l.SourceBits)),
		v[loadVarDestinationMask].Set(mask(l.DestinationBits)),
		v[loadVarFlows].Set(uint64(l.Flows)),
		v[loadVarReplies].Set(l.Replies),
		v[loadVarImix].Set(l.IMIX),
		v[loadVarPicosecondsApart].Set(uint64(1e12/l.Rate)),
		v[loadVarDuration].Set(uint64(l.Duration)),
	)
	if l.Bystanders > 0 {
		err = errors.Join(err,
			v[loadVarBystanderEvery].Set(frames/uint64(l.Bystanders*BystanderPackets)),
			v[loadVarBystanderPackets].Set(uint32(BystanderPackets)),
		)
	}
	if err != nil {
		return nil, err
	}
	var objects loadObjects
	return &objects, spec.LoadAndAssign(&objects, nil)
}
