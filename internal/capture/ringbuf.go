package capture

// This file holds the shared-memory protocol of a BPF ring buffer. It needs
// unsafe to lay the kernel's structures over the mapped bytes. The reader of
// cilium/ebpf would lock and copy for each sample.

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/packet"
)

const sampleSize = uint64(unsafe.Sizeof(bpf.Sample{}))

func sharedWord(b []byte) *atomic.Uint64 { return (*atomic.Uint64)(unsafe.Pointer(&b[0])) }

// sampleRing reads samples where they lie.
type sampleRing struct {
	consumer, producer *atomic.Uint64
	data               []byte // mapped twice in a row, so that no sample wraps
	at                 uint64 // what has been read
	end                uint64 // what is known to be reserved
	released           uint64
}

func newSampleRing(consumer, producer, data []byte) sampleRing {
	return sampleRing{consumer: sharedWord(consumer), producer: sharedWord(producer), data: data}
}

// read returns frames that stay valid until the next call. It adds base to
// their times.
func (r *sampleRing) read(frames []packet.Frame, base int64) (n int) {
	size := uint64(len(r.data) / 2)
	// The two positions are touched seldom, since the kernel uses their cache
	// lines for every packet. The atomic store keeps our reads before the release.
	if r.at == r.end || r.at-r.released >= size/64 {
		r.consumer.Store(r.at)
		r.released, r.end = r.at, r.producer.Load()
	}
	for ; n < len(frames) && r.at < r.end; n++ {
		offset := r.at & (size - 1)
		// The atomic load keeps our reads of the sample after the kernel's writes.
		length := uint64(atomic.LoadUint32((*uint32)(unsafe.Pointer(&r.data[offset]))))
		if length&unix.BPF_RINGBUF_BUSY_BIT != 0 {
			break
		}
		r.at += unix.BPF_RINGBUF_HDR_SZ + length // our samples are never discarded, and need no padding
		offset += unix.BPF_RINGBUF_HDR_SZ
		next := int(offset + length)
		lookAhead(r.data, int(offset)-unix.BPF_RINGBUF_HDR_SZ, next, next+int(r.end-r.at))
		s, f := (*bpf.Sample)(unsafe.Pointer(&r.data[offset])), &frames[n]
		f.Data = r.data[offset+sampleSize:][:s.Captured]
		f.Time, f.Length, f.Interface, f.Link = int64(s.Time)+base, s.Length, s.Ifindex, packet.Ethernet
		f.VLAN, f.Tagged = s.Vlan, s.Flags&bpf.Tagged != 0
		f.SegmentSize, f.Outbound = s.SegmentSize, s.Flags&bpf.Outbound != 0
	}
	return n
}
