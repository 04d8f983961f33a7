package capture

// This file holds the shared-memory protocol of a TPACKET_V3 ring. It needs
// unsafe to lay the kernel's structures over the mapped bytes.

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"flowprobe/internal/packet"
)

// tpacketRing reads the blocks that the kernel fills, in order.
type tpacketRing struct {
	memory    []byte
	blockSize int
	block     int    // offset of the current block
	held      bool   // the kernel has handed that block over
	next      int    // offset of its next frame
	left      uint32 // its unread frames
}

// tpacketFrame is what the kernel writes before each frame.
type tpacketFrame struct {
	unix.Tpacket3Hdr
	from unix.RawSockaddrLinklayer
}

func (r *tpacketRing) header() *unix.TpacketHdrV1 {
	return (*unix.TpacketHdrV1)(unsafe.Pointer(&r.memory[r.block+int(unsafe.Offsetof(unix.TpacketBlockDesc{}.Hdr))]))
}

// read returns frames of one block. They stay valid until the next call.
func (r *tpacketRing) read(frames []packet.Frame) int {
	for r.left == 0 {
		if r.held {
			// The atomic store keeps our reads of the block before its release.
			atomic.StoreUint32(&r.header().Block_status, unix.TP_STATUS_KERNEL)
			r.block, r.held = (r.block+r.blockSize)%len(r.memory), false
		}
		// The atomic load keeps our reads of the block after the kernel's writes.
		h := r.header()
		if atomic.LoadUint32(&h.Block_status)&unix.TP_STATUS_USER == 0 {
			return 0
		}
		r.held, r.next, r.left = true, r.block+int(h.Offset_to_first_pkt), h.Num_pkts
	}
	frames = frames[:min(len(frames), int(r.left))]
	for i := range frames {
		h, f := (*tpacketFrame)(unsafe.Pointer(&r.memory[r.next])), &frames[i]
		start := r.next + int(h.Mac)
		f.Data, f.Length, f.Link = r.memory[start:start+int(h.Snaplen)], h.Len, packet.Ethernet
		f.Time, f.Interface = int64(h.Sec)*1e9+int64(h.Nsec), uint32(h.from.Ifindex)
		f.VLAN, f.Tagged = uint16(h.Hv1.Vlan_tci), h.Status&unix.TP_STATUS_VLAN_VALID != 0
		r.next += int(h.Next_offset)
	}
	r.left -= uint32(len(frames))
	return len(frames)
}
