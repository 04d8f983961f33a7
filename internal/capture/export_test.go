package capture

// This file fills rings as the kernel would, for the benchmarks. It needs
// unsafe to lay the kernel's structures over the bytes.

import (
	"encoding/binary"
	"math/bits"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/packet"
	. "flowprobe/internal/testenv"
)

// Arrival returns frame i, of 60 bytes, and its nanoseconds from the start.
type Arrival func(i int) (frame []byte, at int64)

// The room that such a frame takes in each kind of ring.
const (
	TpacketSlot = 152
	SampleSlot  = unix.BPF_RINGBUF_HDR_SZ + int(sampleSize) + 64
)

// mapping serves one ring after the other, since fresh pages are slow to come by.
var mapping = sync.OnceValues(func() ([]byte, error) {
	return unix.Mmap(-1, 0, 1<<34, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
})

func ringMemory(b testing.TB, size int) []byte {
	memory, err := mapping()
	Must(b, err)
	return memory[:size]
}

// detached is a ring without the kernel's end.
type detached func([]packet.Frame, *steadyClock) int

func (d detached) read(frames []packet.Frame, clock *steadyClock) int { return d(frames, clock) }
func (detached) wait()                                                {}
func (detached) drops() uint64                                        { return 0 }

func sourceOf(clock steadyClock, read detached) Source {
	live := &Live{stop: func() {}}
	live.aliases.Store(&[]alias{{kernel: 1, Port: Port{Index: 1}}})
	return &liveSource{live: live, ring: read, clock: clock}
}

// FilledTpacket returns the source of an AF_PACKET worker whose ring holds n frames.
func FilledTpacket(b testing.TB, n int, next Arrival) Source {
	const first, mac = int(unsafe.Sizeof(unix.TpacketBlockDesc{})), 92
	const perBlock = (maxBlockSize - first) / TpacketSlot
	s := &socket{ring: tpacketRing{memory: ringMemory(b, (n/perBlock+2)*maxBlockSize), blockSize: maxBlockSize, segmentSizes: true}}
	r, clock := s.ring, newSteadyClock(systemClocks())
	for i := range n {
		r.block = i / perBlock * maxBlockSize
		*r.header() = unix.TpacketHdrV1{Block_status: unix.TP_STATUS_USER, Num_pkts: uint32(i%perBlock + 1), Offset_to_first_pkt: uint32(first)}
		slot := r.memory[r.block+first+i%perBlock*TpacketSlot:]
		frame, at := next(i)
		at += clock.now
		*(*tpacketFrame)(unsafe.Pointer(&slot[0])) = tpacketFrame{
			unix.Tpacket3Hdr{
				Next_offset: TpacketSlot, Sec: uint32(at / 1e9), Nsec: uint32(at % 1e9), Snaplen: uint32(len(frame)), Len: uint32(len(frame)),
				Status: unix.TP_STATUS_USER, Mac: mac, Net: mac + 14,
			},
			unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: 1, Hatype: unix.ARPHRD_ETHER},
		}
		clear(slot[mac-10 : mac]) // no offload
		copy(slot[mac:], frame)
	}
	clear(r.memory[r.block+maxBlockSize:][:first])
	return sourceOf(clock, s.read)
}

// FilledRingbuf returns the source of an eBPF worker whose ring holds n frames.
func FilledRingbuf(b testing.TB, n int, next Arrival) Source {
	positions, data := make([]byte, 256), ringMemory(b, 2<<bits.Len(uint(n*SampleSlot)))
	r, clock := &sampleReader{ring: newSampleRing(positions, positions[128:], data)}, newSteadyClock(systemClocks())
	for i := range n {
		slot := data[i*SampleSlot:]
		frame, at := next(i)
		binary.NativeEndian.PutUint32(slot, uint32(SampleSlot-unix.BPF_RINGBUF_HDR_SZ))
		*(*bpf.Sample)(unsafe.Pointer(&slot[unix.BPF_RINGBUF_HDR_SZ])) = bpf.Sample{
			Time: uint64(clock.now - clock.base + at), Length: uint32(len(frame)), Ifindex: 1, Captured: uint16(len(frame)),
		}
		copy(slot[unix.BPF_RINGBUF_HDR_SZ+sampleSize:], frame)
	}
	r.ring.producer.Store(uint64(n * SampleSlot))
	return sourceOf(clock, r.read)
}
