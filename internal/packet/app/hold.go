package app

// This file keeps bytes that wait for the rest of their message, or for those before them.

import (
	"math/bits"

	"flowprobe/internal/packet/app/initial"
)

const (
	pageSize = 2 << 10
	// maxPages make the 32 MB that a Reader has for waiting bytes.
	maxPages  = 16 << 10
	holdPages = 64
	// window is how far apart the bytes of one hold may lie. It takes a hello in records of one byte each.
	window = (holdPages - 2) * pageSize
)

type page struct {
	start   uint32 // its position; if it is free, the next free page
	present [pageSize / 64]uint64
	bytes   [pageSize]byte
}

// hold is some bytes of one side's stream. Positions count from where its first bytes lay.
type hold struct {
	pages        [holdPages]uint16 // by position, going round
	inUse        uint64            // a bit for each
	origin, end  uint32            // sequence numbers: of position 0, and after the furthest byte
	need         uint32            // bytes that must be there before they are read again
	owner        uint32
	older, newer uint16 // if it is free, newer is the next free hold
	keys         initial.Keys
}

// holds are pools that are used from the front. Number 0 is none, and hold 0 closes the ring of those in use.
type holds struct {
	all                                    []hold
	pages                                  []page
	topHold, freedHold, topPage, freedPage uint16
}

// held returns the hold of the current side, which must have one.
func (r *Reader) held() *hold { return &r.holds.all[r.side.hold] }

// beginHold gives the current side a hold, for bytes from a sequence number on.
func (r *Reader) beginHold(from uint32) {
	s, p := r.side, &r.holds
	if p.freedHold == 0 && p.topHold == maxPages {
		r.evict()
	}
	if s.hold = p.freedHold; s.hold != 0 {
		p.freedHold = p.all[s.hold].newer
	} else {
		p.topHold++
		s.hold = p.topHold
	}
	h, ring := &p.all[s.hold], &p.all[0]
	h.origin, h.end, h.need, h.owner, h.older, h.newer = from, from, 0, r.id, ring.older, 0
	p.all[ring.older].newer, ring.older = s.hold, s.hold
}

// evict frees the oldest hold of another side. A real hello's parts come close
// together, so a flood of halves pushes out mostly its own.
func (r *Reader) evict() {
	oldest := r.holds.all[0].newer
	if oldest == r.side.hold {
		oldest = r.holds.all[oldest].newer
	}
	s := &r.sides[r.holds.all[oldest].owner]
	if s.isMidway() {
		r.giveUp(s, NoMemory)
	}
	r.release(s)
}

func (r *Reader) release(s *side) {
	if s.hold == 0 {
		return
	}
	p := &r.holds
	h := &p.all[s.hold]
	p.dropAll(h)
	p.all[h.older].newer, p.all[h.newer].older = h.newer, h.older
	h.newer, p.freedHold, s.hold = p.freedHold, s.hold, 0
}

func (p *holds) drop(h *hold, slot int) {
	at := h.pages[slot]
	p.pages[at].start, p.freedPage = uint32(p.freedPage), at
	h.pages[slot], h.inUse = 0, h.inUse&^(1<<slot)
}

func (p *holds) dropAll(h *hold) {
	for h.inUse != 0 {
		p.drop(h, bits.TrailingZeros64(h.inUse))
	}
}

// dropBefore frees the pages that lie wholly before a sequence number.
func (p *holds) dropBefore(h *hold, sequence uint32) {
	for left := h.inUse; left != 0; left &= left - 1 {
		if slot := bits.TrailingZeros64(left); int32(sequence-h.origin-p.pages[h.pages[slot]].start) >= pageSize {
			p.drop(h, slot)
		}
	}
}

// pageAt returns the page that has a position, or nil.
func (p *holds) pageAt(h *hold, position uint32) *page {
	if at := h.pages[position/pageSize%holdPages]; at != 0 && p.pages[at].start == position&^(pageSize-1) {
		return &p.pages[at]
	}
	return nil
}

func (r *Reader) addPage(h *hold, position uint32) *page {
	p, slot := &r.holds, int(position/pageSize%holdPages)
	if h.pages[slot] != 0 {
		p.drop(h, slot)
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
	h.pages[slot], h.inUse = at, h.inUse|1<<slot
	g := &p.pages[at]
	g.start, g.present = position&^(pageSize-1), [pageSize / 64]uint64{}
	return g
}

// put adds bytes to the current side's hold.
func (r *Reader) put(sequence uint32, b []byte) *hold {
	if r.side.hold == 0 {
		r.beginHold(sequence)
	}
	h := r.held()
	if end := sequence + uint32(len(b)); int32(end-h.end) > 0 {
		h.end = end
	}
	for position := sequence - h.origin; len(b) > 0; {
		g := r.holds.pageAt(h, position)
		if g == nil {
			g = r.addPage(h, position)
		}
		at := position % pageSize
		n := uint32(copy(g.bytes[at:], b))
		for end := at + n; at < end; at = (at | 63) + 1 {
			g.present[at/64] |= ^uint64(0) >> (64 - min(end-at, 64)) << (at % 64)
		}
		position, b = position+n, b[n:]
	}
	return h
}

// run returns how many bytes are there from a sequence number on, without a gap.
func (p *holds) run(h *hold, sequence uint32) (n int) {
	for position := sequence - h.origin; n < window; {
		g := p.pageAt(h, position)
		if g == nil {
			break
		}
		for at := position % pageSize; at < pageSize; at = (at | 63) + 1 {
			ones := bits.TrailingZeros64(^(g.present[at/64] >> (at % 64)))
			if n += ones; uint32(ones) < 64-at%64 {
				return min(n, window)
			}
		}
		position = (position | (pageSize - 1)) + 1
	}
	return min(n, window)
}

// gather returns n bytes of a run. They are valid until the next call, or the next put.
func (r *Reader) gather(h *hold, sequence uint32, n int) []byte {
	b := r.gathered[:0]
	for position := sequence - h.origin; len(b) < n; position = (position | (pageSize - 1)) + 1 {
		rest := r.holds.pageAt(h, position).bytes[position%pageSize:]
		if len(rest) >= n && len(b) == 0 {
			return rest[:n]
		}
		b = append(b, rest[:min(len(rest), n-len(b))]...)
	}
	return b
}
