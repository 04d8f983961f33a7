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

// Sample is the header that precedes a frame's bytes in a block.
type Sample = captureSample

// The layout of a block, which ring.h describes.
const (
	SampleSize  = int(unsafe.Sizeof(Sample{}))
	BlockHeader = int(captureBlockLayoutBLOCK_HEADER)
	BlockFull   = uint64(captureBlockLayoutBLOCK_FULL)
)

// never stands in for the time of a sample that does not exist. It is later than any real time.
const never = math.MaxUint64

// Ring is a worker's end of a ring. It reads frames in place, and merges the blocks of all CPUs by
// time, so that the directions and copies of a flow keep their order even when the worker is far
// behind. One goroutine owns it. Its memory belongs to the Capture, and lasts until that is closed.
//
// Each block is offered under a ticket, claimed and filled by one CPU, opened and read here, and
// then offered again. Tickets wrap around, and are opened in order.
type Ring struct {
	blocks    []byte
	blockSize int
	offers    []atomic.Uint64  // by ticket
	dropped   []*atomic.Uint64 // by CPU

	offered, opened uint32   // the next ticket to offer, and the next to open
	firstEmpty      uint32   // the first ticket whose block was empty when Backlog last looked
	upcoming        uint64   // the time of the first sample in the next block to open, or never
	open            []cursor // one for each open block; a CPU has at most one
	unread          int      // the cursors in open[:unread] have samples to read
	spent           []uint32 // blocks that are fully read, but that the caller's frames may still point into
}

// cursor is the reader's position in an open block.
type cursor struct {
	time    uint64 // of the next sample
	at, end int    // offsets into Ring.blocks: of the next sample, and of the end of the published ones
	fetched int    // what lies before this offset has been prefetched
	block   uint32
	full    bool // the kernel adds no more samples, so end is final
}

// NewRing returns a Ring that has offered the kernel all the blocks, which must be empty. The
// length of offers must be a power of two, and at least the number of blocks.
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

// Read fills frames with the earliest samples, and returns how many it filled. It never waits. The
// frames point into the ring, and stay valid until the next call. Their times are those of
// CLOCK_MONOTONIC plus base.
func (r *Ring) Read(frames []packet.Frame, base int64) (n int) {
	for _, block := range r.spent {
		r.header(block).Store(0)
		r.offer(block)
	}
	r.spent = r.spent[:0]
	// The kernel writes a block's header for every frame, so reading it costs a cache miss. The
	// headers are therefore read only when all known samples are used up.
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

// Dropped returns the total number of frames that the kernel could not put into the ring.
func (r *Ring) Dropped() (n uint64) {
	for _, count := range r.dropped {
		n += count.Load()
	}
	return n
}

// Backlog returns how many blocks the reader has opened so far, how many more the kernel
// has begun to fill, and how many it can fill before it drops frames.
func (r *Ring) Backlog() (opened uint32, waiting, room int) {
	if int32(r.firstEmpty-r.opened) < 0 {
		r.firstEmpty = r.opened
	}
	for r.firstEmpty != r.offered && r.header(uint32(r.slot(r.firstEmpty).Load())).Load() != 0 {
		r.firstEmpty++
	}
	return r.opened, int(r.firstEmpty - r.opened), int(r.offered - r.opened)
}

// offer gives a block to the kernel. The atomic store keeps our use of the
// block before the kernel's.
func (r *Ring) offer(block uint32) {
	r.slot(r.offered).Store(uint64(r.offered)<<32 | uint64(block))
	r.offered++
}

// slot returns the word through which a ticket is offered. Its low half is the number of the block.
func (r *Ring) slot(ticket uint32) *atomic.Uint64 { return &r.offers[int(ticket)&(len(r.offers)-1)] }

// header returns the first word of a block. Loading it atomically keeps our reads of the samples
// after the kernel's writes.
func (r *Ring) header(block uint32) *atomic.Uint64 {
	return (*atomic.Uint64)(unsafe.Pointer(&r.blocks[int(block)*r.blockSize]))
}

func (r *Ring) sample(at int) *Sample { return (*Sample)(unsafe.Pointer(&r.blocks[at])) }

// refresh updates upcoming, the cursors and unread from what the kernel has published. It looks at
// the upcoming block first: if a CPU has begun that block, its previous block is then seen whole.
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

// openUpcoming adds a cursor for the block of the next ticket, which the kernel must have begun.
func (r *Ring) openUpcoming() {
	block := uint32(r.slot(r.opened).Load())
	r.opened++
	r.open = append(r.open, cursor{block: block, at: int(block)*r.blockSize + BlockHeader})
	r.refresh()
}

// earliest returns the index of the cursor that has the earliest sample, that sample's time, and
// the earliest time of any other cursor. A time is never if there is no such cursor.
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

// readUntil fills frames from one block, up to its first sample that is later than limit. It
// returns how many frames it filled.
func (r *Ring) readUntil(c *cursor, limit uint64, frames []packet.Frame, base int64) (n int) {
	const (
		outbound = uint16(captureSampleFlagSAMPLE_OUTBOUND)
		tagged   = uint16(captureSampleFlagSAMPLE_TAGGED)
	)
	at := c.at
	published := r.blocks[:c.end]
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
		f.Time = int64(s.Time) + base
		f.Length = s.Length
		f.SetOrigin(s.Ifindex, packet.Ethernet)
		if s.Flags|s.SegmentSize != 0 {
			f.VLAN, f.Tagged = s.Vlan, s.Flags&tagged != 0
			f.SegmentSize = s.SegmentSize
			f.Outbound = s.Flags&outbound != 0
		}
		at += SampleSize + (int(s.Captured)+7)&^7
	}
	c.at = at
	return n
}

// exhaust moves cursor i, which has no more to read, out of open[:unread]. If its block is full, it
// removes the cursor and marks the block as spent.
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
func view[T atomic.Uint64 | captureCpuState](mapped []byte) []T {
	var element T
	return unsafe.Slice((*T)(unsafe.Pointer(&mapped[0])), len(mapped)/int(unsafe.Sizeof(element)))
}

// asAtomic gives atomic access to a word that the kernel writes.
func asAtomic(word *uint64) *atomic.Uint64 { return (*atomic.Uint64)(unsafe.Pointer(word)) }
