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

// tpacketRing reads the blocks that the kernel fills, in order.
type tpacketRing struct {
	memory       []byte
	blockSize    int
	segmentSizes bool   // PACKET_VNET_HDR is on
	block        int    // offset of the current block
	held         bool   // the kernel has handed that block over
	next         int    // offset of its next frame
	fetched      int    // what lies before this offset has been prefetched
	left         uint32 // its unread frames
	released     uint32 // blocks so far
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

// backlog looks only at the blocks that were not yet filled at its last call.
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

// read returns frames of one block. They stay valid until the next call.
func (r *tpacketRing) read(frames []packet.Frame) (n int) {
	for r.left == 0 {
		if r.held {
			// The atomic store keeps our reads of the block before its release.
			atomic.StoreUint32(&r.header().Block_status, unix.TP_STATUS_KERNEL)
			r.block, r.held = (r.block+r.blockSize)%len(r.memory), false
			r.released++
			r.waiting = max(r.waiting-1, 0)
		}
		// The atomic load keeps our reads of the block after the kernel's writes.
		h := r.header()
		if atomic.LoadUint32(&h.Block_status)&unix.TP_STATUS_USER == 0 {
			return 0
		}
		r.held, r.next, r.left = true, r.block+int(h.Offset_to_first_pkt), h.Num_pkts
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

// isWritten tells a frame from a slot with old bytes in it. The kernel leaves
// one, and counts a drop, for a merged packet that is neither TCP nor UDP.
func (r *tpacketRing) isWritten(h *tpacketFrame, at int) bool {
	return h.Status&unix.TP_STATUS_USER != 0 && h.from.Family == unix.AF_PACKET && h.Mac >= uint16(unsafe.Sizeof(*h)) &&
		at+int(h.Mac)+int(h.Snaplen) <= r.block+r.blockSize
}

func (r *tpacketRing) frame(f *packet.Frame, h *tpacketFrame, slot []byte) {
	f.Data, f.Length, f.LinkType = slot[h.Mac:], h.Len, packet.Ethernet
	if h.from.Hatype != unix.ARPHRD_ETHER && h.from.Hatype != unix.ARPHRD_LOOPBACK {
		header := min(int(h.Net-h.Mac), len(f.Data))
		f.Data, f.Length, f.LinkType = f.Data[header:], h.Len-uint32(header), packet.RawIP
	}
	f.Time, f.Interface = int64(h.Sec)*1e9+int64(h.Nsec), uint32(h.from.Ifindex)
	f.VLAN, f.Tagged = uint16(h.Hv1.Vlan_tci), h.Status&unix.TP_STATUS_VLAN_VALID != 0
	f.SegmentSize, f.Outbound = 0, h.from.Pkttype == unix.PACKET_OUTGOING
	if r.segmentSizes { // gso_size of the virtio_net_hdr that lies before the frame
		f.SegmentSize = binary.LittleEndian.Uint16(slot[h.Mac-6:])
	}
}
