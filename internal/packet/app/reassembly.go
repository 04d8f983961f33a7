package app

// This file has the reassembly buffers. They keep bytes that wait for the rest of their message, or for the bytes
// before them. The "sequence numbers" of QUIC are offsets into its CRYPTO stream.

import (
	"math/bits"

	"flowprobe/internal/packet/app/initial"
)

const (
	pageSize = 2 << 10
	// maxPages is the number of pages that all buffers of a Reader share, 32 MB in all. It also limits the buffers.
	maxPages    = 16 << 10
	bufferPages = 64 // the most pages in one buffer
	// window is how far apart the bytes of one buffer may lie. It has room for a hello in TLS records of one byte each.
	window = (bufferPages - 2) * pageSize
)

// page is an aligned part of a buffer.
type page struct {
	start   uint32                // the position of bytes[0]; in a free page, the index of the next free page
	present [pageSize / 64]uint64 // a bit for each byte that has arrived
	bytes   [pageSize]byte
}

// buffer holds parts of one side's stream. A byte's position is its sequence number less origin.
type buffer struct {
	pages        [bufferPages]uint16 // indexes into bufferPool.pages, by position/pageSize modulo bufferPages
	inUse        uint64              // a bit for each entry of pages that is not 0
	origin, end  uint32              // sequence numbers: of position 0, and after the furthest byte
	need         uint32              // how many bytes must be there, from side.next on, before reading is tried again
	owner        uint32              // the id of its flow
	older, newer uint16              // its neighbours in the ring by age; in a free buffer, newer is the next free one
	keys         initial.Keys        // for a QUIC client's further Initials
}

// bufferPool has a Reader's buffers and their pages. Freed ones are used again first, so that memory is touched only
// as far as it is needed. Index 0 stands for none, and buffer 0 is the sentinel of the ring of buffers in use: its
// newer is the oldest buffer, and its older is the newest.
type bufferPool struct {
	all         []buffer
	pages       []page
	topBuffer   uint16 // the highest buffer that was ever taken
	freedBuffer uint16 // the head of the list of free buffers
	topPage     uint16 // the highest page that was ever taken
	freedPage   uint16 // the head of the list of free pages
}

// currentBuffer returns the buffer of the current side, which must have one.
func (r *Reader) currentBuffer() *buffer { return &r.buffers.all[r.side.buffer] }

// newBuffer gives the current side an empty buffer, whose position 0 is the sequence number from. If none is free,
// it evicts another side's.
func (r *Reader) newBuffer(from uint32) {
	s := r.side
	p := &r.buffers
	if p.freedBuffer == 0 && p.topBuffer == maxPages {
		r.evict()
	}
	if s.buffer = p.freedBuffer; s.buffer != 0 {
		p.freedBuffer = p.all[s.buffer].newer
	} else {
		p.topBuffer++
		s.buffer = p.topBuffer
	}
	buf, ring := &p.all[s.buffer], &p.all[0]
	buf.origin, buf.end = from, from
	buf.need = 0
	buf.owner = r.id
	buf.older, buf.newer = ring.older, 0
	p.all[ring.older].newer = s.buffer
	ring.older = s.buffer
}

// evict frees the oldest buffer that is not the current side's. The parts of a real hello arrive close together, so
// a flood of unfinished hellos evicts mostly its own buffers.
func (r *Reader) evict() {
	oldest := r.buffers.all[0].newer
	if oldest == r.side.buffer {
		oldest = r.buffers.all[oldest].newer
	}
	s := &r.sides[r.buffers.all[oldest].owner]
	if s.hasPartialMessage() {
		r.giveUp(s, NoMemory)
	}
	r.releaseBuffer(s)
}

// releaseBuffer frees a side's buffer and its pages, if it has one.
func (r *Reader) releaseBuffer(s *side) {
	if s.buffer == 0 {
		return
	}
	p := &r.buffers
	buf := &p.all[s.buffer]
	p.dropAll(buf)
	p.all[buf.older].newer, p.all[buf.newer].older = buf.newer, buf.older
	buf.newer = p.freedBuffer
	p.freedBuffer = s.buffer
	s.buffer = 0
}

// drop frees the page in one slot of a buffer.
func (p *bufferPool) drop(buf *buffer, slot int) {
	at := buf.pages[slot]
	p.pages[at].start = uint32(p.freedPage)
	p.freedPage = at
	buf.pages[slot] = 0
	buf.inUse &^= 1 << slot
}

func (p *bufferPool) dropAll(buf *buffer) {
	for buf.inUse != 0 {
		p.drop(buf, bits.TrailingZeros64(buf.inUse))
	}
}

// dropBefore frees the pages that lie wholly before a sequence number.
func (p *bufferPool) dropBefore(buf *buffer, sequence uint32) {
	for left := buf.inUse; left != 0; left &= left - 1 {
		slot := bits.TrailingZeros64(left)
		if int32(sequence-buf.origin-p.pages[buf.pages[slot]].start) >= pageSize {
			p.drop(buf, slot)
		}
	}
}

// pageAt returns the buffer's page that covers a position, or nil.
func (p *bufferPool) pageAt(buf *buffer, position uint32) *page {
	if at := buf.pages[position/pageSize%bufferPages]; at != 0 && p.pages[at].start == position&^(pageSize-1) {
		return &p.pages[at]
	}
	return nil
}

// addPage gives a buffer an empty page that covers a position, in place of any page in the same slot. If none is
// free, it evicts other sides' buffers.
func (r *Reader) addPage(buf *buffer, position uint32) *page {
	p := &r.buffers
	slot := int(position / pageSize % bufferPages)
	if buf.pages[slot] != 0 {
		p.drop(buf, slot)
	}
	for p.freedPage == 0 && p.topPage == maxPages {
		r.evict()
	}
	at := p.freedPage
	if at != 0 {
		p.freedPage = uint16(p.pages[at].start)
	} else {
		p.topPage++
		at = p.topPage
	}
	buf.pages[slot] = at
	buf.inUse |= 1 << slot
	pg := &p.pages[at]
	pg.start = position &^ (pageSize - 1)
	pg.present = [pageSize / 64]uint64{}
	return pg
}

// put copies b, which starts at a sequence number, into the current side's buffer, and returns that buffer. It
// makes one if the side has none.
func (r *Reader) put(sequence uint32, b []byte) *buffer {
	if r.side.buffer == 0 {
		r.newBuffer(sequence)
	}
	buf := r.currentBuffer()
	if end := sequence + uint32(len(b)); int32(end-buf.end) > 0 {
		buf.end = end
	}
	for position := sequence - buf.origin; len(b) > 0; {
		pg := r.buffers.pageAt(buf, position)
		if pg == nil {
			pg = r.addPage(buf, position)
		}
		at := position % pageSize
		n := uint32(copy(pg.bytes[at:], b))
		// Set the bits of the n bytes, a word at a time.
		for end := at + n; at < end; at = (at | 63) + 1 {
			pg.present[at/64] |= ^uint64(0) >> (64 - min(end-at, 64)) << (at % 64)
		}
		position, b = position+n, b[n:]
	}
	return buf
}

// contiguous returns how many bytes a buffer has from a sequence number on, without a gap. It counts up to window.
func (p *bufferPool) contiguous(buf *buffer, sequence uint32) (n int) {
	for position := sequence - buf.origin; n < window; {
		pg := p.pageAt(buf, position)
		if pg == nil {
			break
		}
		for at := position % pageSize; at < pageSize; at = (at | 63) + 1 {
			ones := bits.TrailingZeros64(^(pg.present[at/64] >> (at % 64)))
			if n += ones; uint32(ones) < 64-at%64 {
				return min(n, window)
			}
		}
		position = (position | (pageSize - 1)) + 1
	}
	return min(n, window)
}

// gather returns n bytes of a buffer from a sequence number on, which must all be there. It copies them only if
// they span pages. They are valid until the next call of gather or put.
func (r *Reader) gather(buf *buffer, sequence uint32, n int) []byte {
	b := r.gathered[:0]
	for position := sequence - buf.origin; len(b) < n; position = (position | (pageSize - 1)) + 1 {
		rest := r.buffers.pageAt(buf, position).bytes[position%pageSize:]
		if len(rest) >= n && len(b) == 0 {
			return rest[:n]
		}
		b = append(b, rest[:min(len(rest), n-len(b))]...)
	}
	return b
}
