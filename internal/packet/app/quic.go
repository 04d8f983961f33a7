package app

import (
	"encoding/binary"

	"flowprobe/internal/packet/app/initial"
)

// openWork is what opening a packet costs, beside its bytes.
const openWork = 8 << 10

// readQUIC reads the Initials of a datagram.
func (r *Reader) readQUIC(datagram []byte) {
	if !r.share.isAmple() {
		r.skipQUIC(datagram)
		return
	}
	var p initial.Packet
	for s, isUseful := r.side, false; s.phase != done; datagram = datagram[len(p.Bytes):] {
		kind := p.Parse(datagram)
		if kind == initial.Initial || kind == initial.CutShort {
			if s.phase == seeking && r.opposite().is(isClient) {
				r.stop(s)
				return
			}
			if kind == initial.CutShort {
				s.flags |= isClient
				r.giveUp(s, Incomplete)
			}
		}
		if kind == initial.Initial && !r.readInitial(&p) {
			kind = initial.Unknown // its server drops it too
		}
		if isUseful = isUseful || kind <= initial.OtherLong && s.phase == inInitials; kind > initial.OtherLong {
			if !isUseful && s.phase != done {
				r.passOver(maxUnknown)
			}
			return
		}
		r.spend(packetWork)
	}
}

// skipQUIC takes a datagram that there is no time for.
func (r *Reader) skipQUIC(datagram []byte) {
	var p initial.Packet
	if src, dst := r.ports(); p.Parse(datagram) == initial.Initial && src >= dst { // or else it is likely the server's
		r.giveUp(r.side, NoTime)
	} else {
		r.passOver(maxUnknown)
	}
}

// readInitial reports whether a packet could be opened. The keys stay when the connection
// id changes, unless that comes of a Retry. The hello is then sent again.
func (r *Reader) readInitial(p *initial.Packet) bool {
	s := r.side
	if !r.spend(openWork + len(p.Bytes)) {
		return false
	}
	var frames []byte
	if s.hold != 0 {
		frames = r.opener.Open(&r.held().keys, p)
	}
	if frames == nil {
		r.opener.Derive(&r.keys, p)
		if frames = r.opener.Open(&r.keys, p); frames == nil {
			return false
		}
		r.release(s)
		r.beginHold(0)
		r.held().keys, s.phase, s.flags = r.keys, inInitials, s.flags|isClient
	}
	if !r.readFrames(frames) {
		r.giveUp(s, Malformed)
	} else if s.phase != done {
		r.readCrypto(r.held())
	}
	return true
}

// readFrames holds the content of CRYPTO frames, and reports whether all frames are well formed.
func (r *Reader) readFrames(b []byte) bool {
	const padding, ping, ack, ackECN, crypto, connectionClose = 0, 1, 2, 3, 6, 0x1c
	for len(b) > 0 {
		typ, numbers := b[0], uint64(0)
		switch b = b[1:]; typ {
		case padding:
			for len(b) >= 8 && binary.NativeEndian.Uint64(b) == 0 {
				b = b[8:]
			}
		case ping:
		case ack, ackECN:
			numbers, b = initial.Varint(skipNumbers(b, 2))
			b = skipNumbers(b, 1+2*numbers+3*uint64(typ-ack))
		case crypto:
			offset, rest := initial.Varint(b)
			length, rest := initial.Varint(rest)
			if rest == nil || length > uint64(len(rest)) {
				return false
			}
			if b = rest[length:]; offset < uint64(len(r.joined)) {
				r.put(uint32(offset), rest[:length])
			}
		default:
			return typ == connectionClose
		}
		if b == nil {
			return false
		}
	}
	return true
}

// skipNumbers returns nil if there are fewer than n.
func skipNumbers(b []byte, n uint64) []byte {
	for ; n > 0 && b != nil; n-- {
		_, b = initial.Varint(b)
	}
	return b
}

// readCrypto takes the ClientHello, if it is all there.
func (r *Reader) readCrypto(h *hold) {
	n := r.holds.run(h, 0)
	if n < messageHeader {
		return
	}
	switch header := r.gather(h, 0, messageHeader); {
	case header[0] != clientHello:
		r.giveUp(r.side, Malformed)
	case sizeOf(header) > len(r.joined):
		r.giveUp(r.side, OverLimit)
	case sizeOf(header) <= n:
		r.takeHello(r.gather(h, 0, sizeOf(header)), QUIC)
	}
}
