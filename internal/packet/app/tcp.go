package app

// This file puts a side's TCP segments in order.

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/packet"
)

// maxEarly is how far behind a gap bytes may lie, before the gap is taken for a loss.
const maxEarly = 2 * MaxMessage

func (r *Reader) tcp(segment *packet.Segment) {
	s, data, length, sequence := r.side, segment.Data, int(segment.Length), segment.Sequence
	if segment.Portion != packet.LaterFragment {
		if len(data) < 14 {
			return
		}
		header := max(20, int(data[12]>>4)*4)
		sequence = be.Uint32(data[4:])
		if data[13]&flow.SYN != 0 {
			r.synchronize(sequence, be.Uint32(data[8:]), data[13]&flow.ACK != 0)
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
		if int32(sequence-s.next) > 1 { // a FIN takes one
			s.flags |= hasGap
		}
	case length <= 0:
		if s.phase == seeking {
			r.passOver(maxBare)
		}
	case !r.share.begin():
		r.giveUp(s, NoTime)
	default:
		r.take(sequence, data)
		if len(data) < length && segment.Portion != packet.FirstFragment && s.phase != done {
			r.skipCut(sequence+uint32(len(data)), sequence+uint32(length), len(data) > 0)
		}
		r.share.end()
	}
}

// take reads the bytes from a sequence number on, or holds them.
func (r *Reader) take(sequence uint32, data []byte) {
	s := r.side
	if !s.is(isClient | isServer | hasData) {
		if s.next, s.flags = sequence, s.flags|isLoose; len(data) == 1 {
			s.flags |= mayBeProbe
		}
	}
	s.flags = s.flags&^hasGap | hasData
	ahead := int(int32(sequence - s.next))
	if ahead != 0 && s.phase == inDNS && isOneMessage(data) {
		r.readStray(sequence, data)
		return
	}
	isEarlier := ahead < 0 && ahead > -maxEarly && s.is(isLoose) && (s.phase != inHello || opensHello(data) != no)
	if isEarlier || ahead > 0 && s.phase == seeking && opensHello(data) == yes { // or else what lies before that hello is lost
		r.restart(sequence)
		ahead, r.isRewound = 0, true
	}
	if ahead < 0 {
		sequence, data, ahead = s.next, data[min(-ahead, len(data)):], 0
	}
	if len(data) == 0 || !r.spend(packetWork) {
		return
	}
	if s.hold == 0 && ahead == 0 {
		used, need := r.read(data)
		s.next += uint32(used)
		if !s.is(isLoose) {
			sequence, data = s.next, data[min(used, len(data)):]
		}
		if s.phase != done && len(data) > 0 {
			r.put(sequence, data[:min(len(data), window)]).need = uint32(need)
		}
		return
	}
	if ahead+len(data) > window || ahead > maxEarly && (s.hold == 0 || ahead > maxEarly+r.holds.run(r.held(), s.next)) {
		r.giveUp(s, Incomplete)
		return
	}
	if s.hold != 0 { // the first copy stands, since a keep-alive repeats a byte with any value
		known := min(r.holds.run(r.held(), sequence), len(data))
		sequence, data = sequence+uint32(known), data[known:]
	}
	r.put(sequence, data)
	r.drain()
}

// restart has a side read anew, from another place.
func (r *Reader) restart(sequence uint32) {
	s := r.side
	if s.next, s.phase = sequence, seeking; s.is(isLoose) {
		s.flags &^= hasText | mayBeProbe
	}
	if s.hold != 0 {
		r.held().need = 0
	}
}

// drain reads the held bytes that are next, if there are enough of them.
func (r *Reader) drain() {
	s := r.side
	if s.hold == 0 {
		return
	}
	h := r.held()
	n := r.holds.run(h, s.next)
	if n == 0 || n < int(h.need) || !r.spend(n) {
		return
	}
	used, need := r.read(r.gather(h, s.next, n))
	s.next += uint32(used)
	switch {
	case s.phase == done:
	case !s.is(isLoose) && int32(h.end-s.next) <= 0:
		r.release(s)
	case !s.is(isLoose):
		r.holds.dropBefore(h, s.next)
		fallthrough
	default:
		h.need = uint32(need)
	}
}

// skipCut passes over what the capture has cut off a segment, if that is the rest of something unknown.
func (r *Reader) skipCut(from, to uint32, wasLookedAt bool) {
	switch s := r.side; {
	case int32(to-s.next) <= 0:
	case s.phase == seeking && s.next == from && wasLookedAt:
		s.next = to
	default:
		r.giveUp(s, Incomplete)
	}
}
