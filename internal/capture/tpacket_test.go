package capture

// These tests play the kernel's part in a TPACKET_V3 ring. They need unsafe to
// lay the kernel's structures over the bytes.

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/packet"
)

const (
	testBlockSize = 4096
	testFrame     = "ethernet-head:payload"
	testFrameAt   = 92 // within its slot
)

func emptyRing(blocks int) *tpacketRing {
	return &tpacketRing{memory: make([]byte, blocks*testBlockSize), blockSize: testBlockSize}
}

// fillBlock hands a block of n frames to the reader, and returns their headers.
func fillBlock(r *tpacketRing, block, n int) (headers []*tpacketFrame) {
	const first = int(unsafe.Sizeof(unix.TpacketBlockDesc{}))
	*r.headerAt(block * testBlockSize) = unix.TpacketHdrV1{
		Block_status: unix.TP_STATUS_USER, Num_pkts: uint32(n), Offset_to_first_pkt: uint32(first),
	}
	for i := range n {
		slot := r.memory[block*testBlockSize+first+i*TpacketSlot:]
		h := (*tpacketFrame)(unsafe.Pointer(&slot[0]))
		h.Tpacket3Hdr = unix.Tpacket3Hdr{
			Next_offset: TpacketSlot, Sec: 2, Nsec: 3, Snaplen: uint32(len(testFrame)), Len: 1000,
			Status: unix.TP_STATUS_USER, Mac: testFrameAt, Net: testFrameAt + 14,
		}
		h.from = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: 7, Hatype: unix.ARPHRD_ETHER}
		// These are hdr_len and gso_size of the virtio_net_hdr, which takes the ten octets before the frame.
		binary.LittleEndian.PutUint16(slot[testFrameAt-8:], 54)
		binary.LittleEndian.PutUint16(slot[testFrameAt-6:], 1448)
		copy(slot[testFrameAt:], testFrame)
		headers = append(headers, h)
	}
	return headers
}

func TestAFrameHasWhatItsSlotSays(t *testing.T) {
	for name, change := range map[string]func(r *tpacketRing, h *tpacketFrame, want *packet.Frame){
		"Ethernet": func(*tpacketRing, *tpacketFrame, *packet.Frame) {},
		"loopback": func(_ *tpacketRing, h *tpacketFrame, _ *packet.Frame) { h.from.Hatype = unix.ARPHRD_LOOPBACK },
		"another link type": func(_ *tpacketRing, h *tpacketFrame, want *packet.Frame) {
			h.from.Hatype = unix.ARPHRD_IPGRE
			want.LinkType = packet.RawIP
			want.Data = []byte("payload")
			want.Length -= 14
		},
		"VLAN": func(_ *tpacketRing, h *tpacketFrame, want *packet.Frame) {
			h.Status |= unix.TP_STATUS_VLAN_VALID
			h.Hv1.Vlan_tci = 0x2064
			want.Tagged, want.VLAN = true, 0x2064
		},
		"VLAN 0": func(_ *tpacketRing, h *tpacketFrame, want *packet.Frame) {
			h.Status |= unix.TP_STATUS_VLAN_VALID
			want.Tagged = true
		},
		"outbound": func(_ *tpacketRing, h *tpacketFrame, want *packet.Frame) {
			h.from.Pkttype = unix.PACKET_OUTGOING
			want.Outbound = true
		},
		"for another host": func(_ *tpacketRing, h *tpacketFrame, _ *packet.Frame) {
			h.from.Pkttype = unix.PACKET_OTHERHOST
		},
		"merged": func(r *tpacketRing, _ *tpacketFrame, want *packet.Frame) {
			r.segmentSizes = true
			want.SegmentSize = 1448
		},
	} {
		r := emptyRing(2)
		want := packet.Frame{
			Data: []byte(testFrame), Time: 2e9 + 3, Length: 1000, Interface: 7, LinkType: packet.Ethernet,
		}
		change(r, fillBlock(r, 0, 1)[0], &want)
		frames := []packet.Frame{{VLAN: 9, Tagged: true, Outbound: true, SegmentSize: 9}} // left by an earlier read
		Equal(t, name+": frames", r.read(frames), 1)
		DeepEqual(t, name, frames[0], want)
	}
}

func TestASlotThatTheKernelDidNotWriteIsSkipped(t *testing.T) {
	for name, spoil := range map[string]func(*tpacketFrame){
		"no status":               func(h *tpacketFrame) { h.Status = 0 },
		"another family":          func(h *tpacketFrame) { h.from.Family = unix.AF_INET },
		"frame inside its header": func(h *tpacketFrame) { h.Mac = 4 },
		"frame beyond its block":  func(h *tpacketFrame) { h.Snaplen = testBlockSize },
	} {
		r := emptyRing(2)
		headers := fillBlock(r, 0, 3)
		spoil(headers[1])
		headers[2].Len = 60
		frames := make([]packet.Frame, 3)
		Equal(t, name+": frames", r.read(frames), 2)
		Equal(t, name+": length of the frame after it", frames[1].Length, 60)
	}
}

func TestAFrameIsNotReadAgainWhenItsBlockComesRound(t *testing.T) {
	r := emptyRing(1)
	frames := make([]packet.Frame, 2)
	fillBlock(r, 0, 2)
	Equal(t, "frames of the first round", r.read(frames), 2)
	Equal(t, "frames of an empty ring", r.read(frames), 0)
	fillBlock(r, 0, 1)
	r.header().Num_pkts = 2 // the kernel counts a slot that it leaves as it was
	Equal(t, "frames of the second round", r.read(frames), 1)
}

func TestABlockIsHeldUntilTheReadAfterItsLastFrame(t *testing.T) {
	r := emptyRing(2)
	fillBlock(r, 0, 3)
	frames := make([]packet.Frame, 2)
	for _, want := range []struct {
		frames int
		status uint32
	}{{2, unix.TP_STATUS_USER}, {1, unix.TP_STATUS_USER}, {0, unix.TP_STATUS_KERNEL}} {
		Equal(t, "frames", r.read(frames), want.frames)
		Equal(t, fmt.Sprint("status after ", want.frames, " frames"), r.headerAt(0).Block_status, want.status)
	}
}

func TestTheBacklogCountsTheFilledBlocksAfterTheCurrentOne(t *testing.T) {
	const blocks = 5
	s := &socket{ring: *emptyRing(blocks)}
	source := sourceOf(steadyClock{}, s)
	random := rand.New(rand.NewPCG(1, 2))
	frames := make([]packet.Frame, 1)
	var filled, read, released int // blocks so far
	seen := map[int]bool{}
	for step := range 1000 {
		if random.IntN(2) == 0 && filled-released < blocks {
			fillBlock(&s.ring, filled%blocks, 1)
			filled++
		} else {
			released = read
			read += s.ring.read(frames)
		}
		want := Backlog{Read: uint32(released), Waiting: max(filled-released-1, 0), Room: blocks - 1}
		if got := source.Backlog(); got != want {
			t.Fatalf("step %d: got %+v, want %+v", step, got, want)
		}
		seen[want.Waiting] = true
	}
	Equal(t, "levels of backlog that were met", len(seen), blocks)
}
