package capture

// This file fills rings as the kernel would, for the benchmarks. It needs
// unsafe to lay the kernel's structures over the bytes.

import (
	"encoding/binary"
	"math/bits"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/capture/nic"
	. "flowprobe/internal/lab/testenv"
)

// Arrival returns frame i, of 60 bytes, and its nanoseconds from the start.
type Arrival func(i int) (frame []byte, at int64)

// The bytes that a frame of 60 bytes takes in each kind of ring.
const (
	TpacketSlot = 152
	SampleSlot  = bpf.SampleSize + 64
)

// mapping is the memory of every ring, one after the other, since faulting in fresh pages is slow.
var mapping = sync.OnceValues(func() ([]byte, error) {
	const flags = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS | unix.MAP_NORESERVE
	return unix.Mmap(-1, 0, 1<<34, unix.PROT_READ|unix.PROT_WRITE, flags)
})

func ringMemory(b testing.TB, size int) []byte {
	memory, err := mapping()
	Must(b, err)
	return memory[:size]
}

// detached is a ring without the kernel's end.
type detached struct{ ring }

func (detached) wait()         {}
func (detached) drops() uint64 { return 0 }

// sourceOf returns a Source that reads r, with a single port whose index is 1.
func sourceOf(clock steadyClock, r ring) *Source {
	live := &Live{stop: func() {}}
	live.aliases.Store(&[]alias{{kernel: 1, Port: Port{Index: 1}}})
	live.nicDrops.Store(&nic.Account{})
	return &Source{live: live, ring: detached{r}, clock: clock}
}

// FilledTpacket returns the source of an AF_PACKET worker whose ring holds n frames.
func FilledTpacket(b testing.TB, n int, next Arrival) *Source {
	const first = int(unsafe.Sizeof(unix.TpacketBlockDesc{})) // the offset of a block's first slot
	const mac = 92                                            // the offset of the frame in its slot
	const perBlock = (maxBlockSize - first) / TpacketSlot
	memory := ringMemory(b, (n/perBlock+2)*maxBlockSize)
	s := &socket{ring: tpacketRing{memory: memory, blockSize: maxBlockSize, segmentSizes: true}}
	r := s.ring // a copy, so that the reader still starts at the first block
	clock := newSteadyClock(systemClocks())
	for i := range n {
		r.block = i / perBlock * maxBlockSize
		*r.header() = unix.TpacketHdrV1{
			Block_status: unix.TP_STATUS_USER, Num_pkts: uint32(i%perBlock + 1), Offset_to_first_pkt: uint32(first),
		}
		slot := r.memory[r.block+first+i%perBlock*TpacketSlot:]
		frame, at := next(i)
		at += clock.now
		*(*tpacketFrame)(unsafe.Pointer(&slot[0])) = tpacketFrame{
			unix.Tpacket3Hdr{
				Next_offset: TpacketSlot,
				Sec:         uint32(at / 1e9), Nsec: uint32(at % 1e9),
				Snaplen: uint32(len(frame)), Len: uint32(len(frame)),
				Status: unix.TP_STATUS_USER, Mac: mac, Net: mac + 14,
			},
			unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: 1, Hatype: unix.ARPHRD_ETHER},
		}
		clear(slot[mac-10 : mac]) // no offload
		copy(slot[mac:], frame)
	}
	clear(r.memory[r.block+maxBlockSize:][:first])
	return sourceOf(clock, s)
}

// FilledBlocks returns the source of an eBPF worker whose ring holds n frames.
// Two CPUs have received them, in turns of 16 frames that share a time.
func FilledBlocks(b testing.TB, n int, next Arrival) *Source {
	const (
		size = bpf.MaxBlockSize
		cpus = 2
		turn = 16
	)
	const perBlock = (size - bpf.BlockHeader - bpf.SnapLength) / SampleSlot
	count := n/perBlock + 2*cpus
	blocks := ringMemory(b, count*size)
	clock := newSteadyClock(systemClocks())
	for block := range count {
		clear(blocks[block*size:][:bpf.BlockHeader])
	}
	var began int64
	for i := range n {
		frame, at := next(i)
		if i%turn == 0 {
			began = at
		}
		cpu := i / turn % cpus
		nth := i/(turn*cpus)*turn + i%turn // among the frames of that CPU
		block := blocks[(nth/perBlock*cpus+cpu)*size:]
		offset := bpf.BlockHeader + nth%perBlock*SampleSlot
		*(*bpf.Sample)(unsafe.Pointer(&block[offset])) = bpf.Sample{
			Time:     uint64(clock.now - clock.base + began),
			Length:   uint32(len(frame)),
			Ifindex:  1,
			Captured: uint16(len(frame)),
		}
		copy(block[offset+bpf.SampleSize:], frame)
		header := uint64(offset + SampleSlot)
		if nth%perBlock == perBlock-1 {
			header |= bpf.BlockFull
		}
		binary.NativeEndian.PutUint64(block, header)
	}
	r := &blockReader{Ring: bpf.NewRing(blocks, size, make([]atomic.Uint64, 1<<bits.Len(uint(count))))}
	return sourceOf(clock, r)
}
