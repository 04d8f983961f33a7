package capture

// This file holds the shared-memory protocol of a TPACKET_V3 ring. It needs
// unsafe to lay the kernel's structures over the mapped bytes.

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"flowprobe/internal/host/prefetch"
	"flowprobe/internal/packet"
)

// tpacketRing is a worker's end of a TPACKET_V3 ring. The kernel fills the blocks in order, and
// hands each over by its status word. The worker reads the frames in place, and hands the block back.
type tpacketRing struct {
	memory       []byte
	blockSize    int
	segmentSizes bool   // PACKET_VNET_HDR is on, so a virtio_net_hdr precedes each frame
	block        int    // offset of the current block
	held         bool   // the kernel has handed the current block over
	next         int    // offset of the next frame in the current block
	fetched      int    // what lies before this offset has been prefetched
	left         uint32 // the number of unread frames in the current block
	released     uint32 // the number of blocks handed back so far
	waiting      int    // blocks after the current one that are known to be filled
}

// tpacketFrame is what the kernel writes before each frame.
type tpacketFrame struct {
	unix.Tpacket3Hdr
	from unix.RawSockaddrLinklayer
}

func (r *tpacketRing) header() *unix.TpacketHdrV1 { return r.headerAt(r.block) }

func (r *tpacketRing) headerAt(block int) *unix.TpacketHdrV1 {
	return (*unix.TpacketHdrV1)(unsafe.Pointer(&r.memory[block+int(unsafe.Offsetof(unix.TpacketBlockDesc{}.Hdr))]))
}

// backlog counts the filled blocks after the current one. It looks only at blocks that were not yet
// filled at its last call.
func (r *tpacketRing) backlog() Backlog {
	room := len(r.memory)/r.blockSize - 1
	for ; r.waiting < room; r.waiting++ {
		next := r.headerAt((r.block + (r.waiting+1)*r.blockSize) % len(r.memory))
		if atomic.LoadUint32(&next.Block_status)&unix.TP_STATUS_USER == 0 {
			break
		}
	}
	return Backlog{Read: r.released, Waiting: r.waiting, Room: room}
}

// read fills frames from a single block, and returns how many it filled. They stay valid until the
// next call, which is the earliest that their block goes back to the kernel.
func (r *tpacketRing) read(frames []packet.Frame) (n int) {
	for r.left == 0 {
		if r.held {
			// The atomic store keeps our reads of the block before its release.
			atomic.StoreUint32(&r.header().Block_status, unix.TP_STATUS_KERNEL)
			r.block = (r.block + r.blockSize) % len(r.memory)
			r.held = false
			r.released++
			r.waiting = max(r.waiting-1, 0)
		}
		// The atomic load keeps our reads of the block after the kernel's writes.
		h := r.header()
		if atomic.LoadUint32(&h.Block_status)&unix.TP_STATUS_USER == 0 {
			return 0
		}
		r.held = true
		r.next = r.block + int(h.Offset_to_first_pkt)
		r.left = h.Num_pkts
		r.fetched = r.next
	}
	for ; n < len(frames) && r.left > 0; r.left-- {
		h := (*tpacketFrame)(unsafe.Pointer(&r.memory[r.next]))
		at := r.next
		r.next += int(h.Next_offset)
		if at+prefetch.Lead > r.fetched {
			r.fetched = prefetch.Ahead(r.memory[:r.block+r.blockSize], at, r.fetched)
		}
		if r.isWritten(h, at) {
			r.frame(&frames[n], h, r.memory[at:at+int(h.Mac)+int(h.Snaplen)])
			h.Status = 0 // so that it is never taken for a frame again
			n++
		}
	}
	return n
}

// isWritten reports whether the slot at an offset holds a frame, and not stale bytes. The kernel
// leaves a slot unwritten, and counts a drop, for a merged packet that is neither TCP nor UDP.
func (r *tpacketRing) isWritten(h *tpacketFrame, at int) bool {
	return h.Status&unix.TP_STATUS_USER != 0 &&
		h.from.Family == unix.AF_PACKET &&
		h.Mac >= uint16(unsafe.Sizeof(*h)) &&
		at+int(h.Mac)+int(h.Snaplen) <= r.block+r.blockSize
}

// frame fills f from a slot, whose header is h. A frame that is not Ethernet loses its link
// header, and becomes raw IP.
func (r *tpacketRing) frame(f *packet.Frame, h *tpacketFrame, slot []byte) {
	f.Data = slot[h.Mac:]
	f.Length = h.Len
	f.LinkType = packet.Ethernet
	if h.from.Hatype != unix.ARPHRD_ETHER && h.from.Hatype != unix.ARPHRD_LOOPBACK {
		header := min(int(h.Net-h.Mac), len(f.Data))
		f.Data = f.Data[header:]
		f.Length = h.Len - uint32(header)
		f.LinkType = packet.RawIP
	}
	f.Time = int64(h.Sec)*1e9 + int64(h.Nsec)
	f.Interface = uint32(h.from.Ifindex)
	f.VLAN, f.Tagged = uint16(h.Hv1.Vlan_tci), h.Status&unix.TP_STATUS_VLAN_VALID != 0
	f.Outbound = h.from.Pkttype == unix.PACKET_OUTGOING
	f.SegmentSize = 0
	if r.segmentSizes { // gso_size of the virtio_net_hdr that lies before the frame
		f.SegmentSize = binary.LittleEndian.Uint16(slot[h.Mac-6:])
	}
}
