package app

// This file puts a side's TCP segments in order.

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/packet"
)

// maxEarly is how far beyond a gap bytes may lie, before the gap is taken for a loss.
const maxEarly = 2 * MaxMessage

// readTCP reads the current packet, which is a TCP segment or a later fragment of one.
func (r *Reader) readTCP(segment *packet.Segment) {
	s := r.side
	data, length := segment.Data, int(segment.Length)
	sequence := segment.Sequence
	if segment.Portion != packet.LaterFragment {
		if len(data) < 14 {
			return
		}
		header := max(20, int(data[12]>>4)*4)
		sequence = be.Uint32(data[4:])
		if data[13]&flow.SYN != 0 {
			r.readSYN(sequence, be.Uint32(data[8:]), data[13]&flow.ACK != 0)
			sequence++
		} else if !r.wants.NeedPayloads() {
			s.phase = done
		}
		if data[13]&flow.RST != 0 || !r.wants.NeedPayloads() {
			return
		}
		data, length = data[min(header, len(data)):], length-header
	}
	switch {
	case s.phase == done:
	case length <= 0 && s.is(isClient|isServer):
		if int32(sequence-s.next) > 1 { // a FIN takes one sequence number
			s.flags |= hasGap
		}
	case length <= 0:
		if s.phase == seeking {
			r.skipPacket(maxEmpty)
		}
	case !r.budget.begin():
		r.giveUp(s, NoTime)
	default:
		r.takePayload(sequence, data)
		if len(data) < length && segment.Portion != packet.FirstFragment && s.phase != done {
			r.skipUncaptured(sequence+uint32(len(data)), sequence+uint32(length), len(data) > 0)
		}
		r.budget.end()
	}
}

// takePayload reads data, which starts at a sequence number, as far as it is in order. It buffers the bytes that
// cannot be read yet. A midstream side also keeps the bytes that it has read, in case earlier ones follow.
func (r *Reader) takePayload(sequence uint32, data []byte) {
	s := r.side
	if !s.is(isClient | isServer | hasData) {
		s.next = sequence
		s.flags |= isMidstream
		if len(data) == 1 {
			s.flags |= mayBeKeepAlive
		}
	}
	s.flags = s.flags&^hasGap | hasData
	ahead := int(int32(sequence - s.next))
	if ahead != 0 && s.phase == inDNS && isOneMessage(data) {
		r.readUnorderedDNS(sequence, data)
		return
	}
	// Reading starts again here if these bytes come before those that a midstream side began with. It also does
	// if a hello starts beyond a gap, since the bytes before the hello may never come.
	isEarlier := ahead < 0 && ahead > -maxEarly && s.is(isMidstream) && (s.phase != inHello || startsHello(data) != no)
	if isEarlier || ahead > 0 && s.phase == seeking && startsHello(data) == yes {
		r.restart(sequence)
		ahead = 0
		r.isRewound = true
	}
	if ahead < 0 { // drop the bytes that were read before
		sequence, data = s.next, data[min(-ahead, len(data)):]
		ahead = 0
	}
	if len(data) == 0 || !r.chargeWork(packetWork) {
		return
	}
	if s.buffer == 0 && ahead == 0 { // the usual case, which reads straight from the packet
		used, need := r.read(data)
		s.next += uint32(used)
		if !s.is(isMidstream) {
			sequence, data = s.next, data[min(used, len(data)):]
		}
		if s.phase != done && len(data) > 0 {
			buf := r.put(sequence, data[:min(len(data), window)])
			buf.need = uint32(need)
		}
		return
	}
	if ahead+len(data) > window ||
		ahead > maxEarly && (s.buffer == 0 || ahead > maxEarly+r.buffers.contiguous(r.currentBuffer(), s.next)) {
		r.giveUp(s, Incomplete)
		return
	}
	if s.buffer != 0 { // the first copy of a byte is kept, since a keep-alive repeats a byte with any value
		known := min(r.buffers.contiguous(r.currentBuffer(), sequence), len(data))
		sequence, data = sequence+uint32(known), data[known:]
	}
	r.put(sequence, data)
	r.readBuffered()
}

// restart makes the current side look for a message again, from a sequence number on. Its buffered bytes stay.
func (r *Reader) restart(sequence uint32) {
	s := r.side
	s.next = sequence
	s.phase = seeking
	if s.is(isMidstream) {
		s.flags &^= hasText | mayBeKeepAlive
	}
	if s.buffer != 0 {
		r.currentBuffer().need = 0
	}
}

// readBuffered reads the current side's next bytes from its buffer, if as many are there as it needs. It then frees
// the pages that have been read, unless the side is midstream.
func (r *Reader) readBuffered() {
	s := r.side
	if s.buffer == 0 {
		return
	}
	buf := r.currentBuffer()
	n := r.buffers.contiguous(buf, s.next)
	if n == 0 || n < int(buf.need) || !r.chargeWork(n) {
		return
	}
	used, need := r.read(r.gather(buf, s.next, n))
	s.next += uint32(used)
	switch {
	case s.phase == done:
	case !s.is(isMidstream) && int32(buf.end-s.next) <= 0:
		r.releaseBuffer(s)
	case !s.is(isMidstream):
		r.buffers.dropBefore(buf, s.next)
		fallthrough
	default:
		buf.need = uint32(need)
	}
}

// skipUncaptured handles the bytes from one sequence number to another, which the snap length cut off a segment. It
// skips them if the segment's captured start was of no known protocol. Otherwise a message lacks them, so it gives up.
func (r *Reader) skipUncaptured(from, to uint32, hasCapturedStart bool) {
	switch s := r.side; {
	case int32(to-s.next) <= 0: // they were read or skipped before
	case s.phase == seeking && s.next == from && hasCapturedStart:
		s.next = to
	default:
		r.giveUp(s, Incomplete)
	}
}
