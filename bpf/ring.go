package bpf

// This file holds the worker's end of the shared-memory protocol in ring.h. It
// needs unsafe to lay the kernel's structures over the mapped bytes.

import (
	"math"
	"sync/atomic"
	"unsafe"

	"flowprobe/internal/host/prefetch"
	"flowprobe/internal/packet"
)

// Sample is what precedes a frame's bytes in a block.
type Sample = captureSample

// The layout of a block.
const (
	SampleSize  = int(unsafe.Sizeof(Sample{}))
	BlockHeader = int(captureBlockLayoutBLOCK_HEADER)
	BlockFull   = uint64(captureBlockLayoutBLOCK_FULL)
)

// never is the time of a sample that is not there.
const never = math.MaxUint64

// Ring reads frames where they lie. It merges the blocks of all processors by
// time, so that the directions and copies of a flow keep their order even when
// the worker is far behind. One goroutine owns it.
type Ring struct {
	blocks    []byte
	blockSize int
	offers    []atomic.Uint64  // by ticket
	dropped   []*atomic.Uint64 // by processor

	offered, opened uint32   // the next tickets
	unbegun         uint32   // the first ticket whose block was empty when Backlog last looked
	upcoming        uint64   // the time of the first sample under ticket opened
	open            []cursor // a processor has at most one
	unread          int      // so many of those, at the front, have samples to read
	spent           []uint32 // blocks that the caller's frames may still lie in
}

// cursor is the reader's place in a block.
type cursor struct {
	time    uint64 // of the sample at
	at, end int    // offsets into Ring.blocks
	fetched int    // what lies before this offset has been prefetched
	block   uint32
	full    bool // end is final
}

// NewRing offers the kernel all the blocks, which must be empty. The number of
// offers is a power of two, and at least that of the blocks.
func NewRing(blocks []byte, blockSize int, offers []atomic.Uint64) *Ring {
	count := len(blocks) / blockSize
	r := &Ring{
		blocks: blocks, blockSize: blockSize, offers: offers, upcoming: never,
		open: make([]cursor, 0, count), spent: make([]uint32, 0, count),
	}
	for block := range uint32(count) {
		r.offer(block)
	}
	return r
}

// Read fills frames and returns how many. They stay valid until the next call.
// It adds base to their times.
func (r *Ring) Read(frames []packet.Frame, base int64) (n int) {
	for _, block := range r.spent {
		r.header(block).Store(0)
		r.offer(block)
	}
	r.spent = r.spent[:0]
	// The kernel writes a header for every frame, so they are read seldom.
	if r.unread == 0 {
		r.refresh()
	}
	for n < len(frames) {
		first, earliest, second := r.earliest()
		if r.upcoming < earliest {
			r.openUpcoming()
			continue
		}
		if earliest == never {
			break
		}
		c := &r.open[first]
		n += r.readUntil(c, min(second, r.upcoming), frames[n:], base)
		if c.at == c.end {
			r.exhaust(first)
		}
	}
	return n
}

// Dropped returns the number of frames that have found no room.
func (r *Ring) Dropped() (n uint64) {
	for _, count := range r.dropped {
		n += count.Load()
	}
	return n
}

// Backlog returns how many blocks the reader has opened so far, how many more the kernel
// has begun to fill, and how many it can fill before it drops frames.
func (r *Ring) Backlog() (opened uint32, waiting, room int) {
	if int32(r.unbegun-r.opened) < 0 {
		r.unbegun = r.opened
	}
	for r.unbegun != r.offered && r.header(uint32(r.slot(r.unbegun).Load())).Load() != 0 {
		r.unbegun++
	}
	return r.opened, int(r.unbegun - r.opened), int(r.offered - r.opened)
}

// offer gives a block to the kernel. The atomic store keeps our use of the
// block before the kernel's.
func (r *Ring) offer(block uint32) {
	r.slot(r.offered).Store(uint64(r.offered)<<32 | uint64(block))
	r.offered++
}

func (r *Ring) slot(ticket uint32) *atomic.Uint64 { return &r.offers[int(ticket)&(len(r.offers)-1)] }

// header is loaded atomically, which keeps our reads of the samples after the
// kernel's writes.
func (r *Ring) header(block uint32) *atomic.Uint64 {
	return (*atomic.Uint64)(unsafe.Pointer(&r.blocks[int(block)*r.blockSize]))
}

func (r *Ring) sample(at int) *Sample { return (*Sample)(unsafe.Pointer(&r.blocks[at])) }

// refresh learns what has been published. The upcoming block comes first: if
// that has begun, its processor's block before is then seen whole.
func (r *Ring) refresh() {
	r.upcoming = never
	if r.opened != r.offered {
		block := uint32(r.slot(r.opened).Load())
		if r.header(block).Load() != 0 {
			r.upcoming = r.sample(int(block)*r.blockSize + BlockHeader).Time
		}
	}
	r.unread = 0
	for i := range r.open {
		c := &r.open[i]
		header := r.header(c.block).Load()
		c.end = int(c.block)*r.blockSize + int(header&^BlockFull)
		c.full = header&BlockFull != 0
		if c.at < c.end {
			c.time = r.sample(c.at).Time
			r.open[i], r.open[r.unread] = r.open[r.unread], r.open[i]
			r.unread++
		}
	}
}

func (r *Ring) openUpcoming() {
	block := uint32(r.slot(r.opened).Load())
	r.opened++
	r.open = append(r.open, cursor{block: block, at: int(block)*r.blockSize + BlockHeader})
	r.refresh()
}

// earliest returns the cursor that has the earliest sample, its time, and the
// earliest time of any other.
func (r *Ring) earliest() (first int, earliest, second uint64) {
	earliest, second = never, never
	for i := range r.open[:r.unread] {
		t := r.open[i].time
		second = min(second, max(t, earliest))
		if t < earliest {
			first, earliest = i, t
		}
	}
	return first, earliest, second
}

// readUntil reads a block's samples as long as none is later than limit.
func (r *Ring) readUntil(c *cursor, limit uint64, frames []packet.Frame, base int64) (n int) {
	const outbound, tagged = uint16(captureSampleFlagSAMPLE_OUTBOUND), uint16(captureSampleFlagSAMPLE_TAGGED)
	at, published := c.at, r.blocks[:c.end]
	for ; at < len(published); n++ {
		if at+prefetch.Lead > c.fetched {
			c.fetched = prefetch.Ahead(published, at, c.fetched)
		}
		s := (*Sample)(unsafe.Pointer(&published[at]))
		if s.Time > limit || uint(n) >= uint(len(frames)) {
			c.time = s.Time
			break
		}
		f := &frames[n]
		f.Data = unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(s), SampleSize)), s.Captured)
		f.Time, f.Length = int64(s.Time)+base, s.Length
		f.SetOrigin(s.Ifindex, packet.Ethernet)
		if s.Flags|s.SegmentSize != 0 {
			f.VLAN, f.Tagged = s.Vlan, s.Flags&tagged != 0
			f.SegmentSize, f.Outbound = s.SegmentSize, s.Flags&outbound != 0
		}
		at += SampleSize + (int(s.Captured)+7)&^7
	}
	c.at = at
	return n
}

// exhaust moves a cursor that has no more to read behind those that have. If
// its block is full, the cursor goes.
func (r *Ring) exhaust(i int) {
	r.unread--
	r.open[i], r.open[r.unread] = r.open[r.unread], r.open[i]
	if c := &r.open[r.unread]; c.full {
		r.spent = append(r.spent, c.block)
		last := len(r.open) - 1
		*c = r.open[last]
		r.open = r.open[:last]
	}
}

// view lays a slice of another type over mapped bytes.
func view[T atomic.Uint64 | captureProcessor](mapped []byte) []T {
	var element T
	return unsafe.Slice((*T)(unsafe.Pointer(&mapped[0])), len(mapped)/int(unsafe.Sizeof(element)))
}

func shared(word *uint64) *atomic.Uint64 { return (*atomic.Uint64)(unsafe.Pointer(word)) }
