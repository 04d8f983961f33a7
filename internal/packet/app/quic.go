package app

import (
	"encoding/binary"

	"flowprobe/internal/packet/app/initial"
)

// openWork is the fixed cost of decrypting a packet, in the unit of maxWork.
const openWork = 8 << 10

// readQUIC reads the Initial packets of a datagram, which may hold several packets.
func (r *Reader) readQUIC(datagram []byte) {
	if !r.budget.isAmple() {
		r.skipQUIC(datagram)
		return
	}
	var p initial.Packet
	s := r.side
	isUseful := false // the datagram has a packet of a handshake that is being read
	for ; s.phase != done; datagram = datagram[len(p.Bytes):] {
		kind := p.Parse(datagram)
		if kind == initial.Initial || kind == initial.CutShort {
			if s.phase == seeking && r.opposite().is(isClient) { // this is the server, whose Initials are not read
				r.stop(s)
				return
			}
			if kind == initial.CutShort {
				s.flags |= isClient
				r.giveUp(s, Incomplete)
			}
		}
		if kind == initial.Initial && !r.readInitial(&p) {
			kind = initial.Unknown // a server also drops a packet that does not decrypt
		}
		if kind > initial.OtherLong { // no further packet can be found in the datagram
			if !isUseful && s.phase != done {
				r.skipPacket(maxUnknown)
			}
			return
		}
		isUseful = isUseful || s.phase == inInitials
		r.chargeWork(packetWork)
	}
}

// skipQUIC handles a datagram that there is no time to decrypt. It counts NoTime only for what is likely a client's
// Initial: one that does not come from the lower port.
func (r *Reader) skipQUIC(datagram []byte) {
	var p initial.Packet
	if src, dst := r.ports(); p.Parse(datagram) == initial.Initial && src >= dst {
		r.giveUp(r.side, NoTime)
	} else {
		r.skipPacket(maxUnknown)
	}
}

// readInitial decrypts an Initial packet and reads its frames. It reports whether the packet could be decrypted.
//
// The side's earlier keys are tried first, since they stay valid when the connection id changes. Only after a Retry
// do the keys follow the new id. The client then sends its hello again, so the buffer starts anew.
func (r *Reader) readInitial(p *initial.Packet) bool {
	s := r.side
	if !r.chargeWork(openWork + len(p.Bytes)) {
		return false
	}
	var frames []byte
	if s.buffer != 0 {
		frames = r.opener.Open(&r.currentBuffer().keys, p)
	}
	if frames == nil {
		r.opener.Derive(&r.keys, p)
		if frames = r.opener.Open(&r.keys, p); frames == nil {
			return false
		}
		r.releaseBuffer(s)
		r.newBuffer(0)
		r.currentBuffer().keys = r.keys
		s.phase = inInitials
		s.flags |= isClient
	}
	if !r.readFrames(frames) {
		r.giveUp(s, Malformed)
	} else if s.phase != done {
		r.readCrypto(r.currentBuffer())
	}
	return true
}

// readFrames puts the content of CRYPTO frames into the current side's buffer. It reports whether all frames are
// well formed and allowed in an Initial.
func (r *Reader) readFrames(b []byte) bool {
	const (
		padding         = 0
		ping            = 1
		ack             = 2
		ackECN          = 3
		crypto          = 6
		connectionClose = 0x1c
	)
	for len(b) > 0 {
		typ := b[0]
		b = b[1:]
		switch typ {
		case padding:
			for len(b) >= 8 && binary.NativeEndian.Uint64(b) == 0 {
				b = b[8:]
			}
		case ping:
		case ack, ackECN:
			// After the largest number and the delay come a count of further ranges, the first range, two numbers for
			// each further range, and with ECN three counters.
			ranges, rest := initial.Varint(skipVarints(b, 2))
			b = skipVarints(rest, 1+2*ranges+3*uint64(typ-ack))
		case crypto:
			offset, rest := initial.Varint(b)
			length, rest := initial.Varint(rest)
			if rest == nil || length > uint64(len(rest)) {
				return false
			}
			b = rest[length:]
			if offset < uint64(len(r.joined)) {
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

// skipVarints returns b without its first n variable-length integers, or nil if it has fewer.
func skipVarints(b []byte, n uint64) []byte {
	for ; n > 0 && b != nil; n-- {
		_, b = initial.Varint(b)
	}
	return b
}

// readCrypto reads the ClientHello in a buffer's CRYPTO stream, once all of it is there.
func (r *Reader) readCrypto(buf *buffer) {
	n := r.buffers.contiguous(buf, 0)
	if n < messageHeader {
		return
	}
	switch header := r.gather(buf, 0, messageHeader); {
	case header[0] != clientHello:
		r.giveUp(r.side, Malformed)
	case messageSize(header) > len(r.joined):
		r.giveUp(r.side, OverLimit)
	case messageSize(header) <= n:
		r.takeHello(r.gather(buf, 0, messageSize(header)), QUIC)
	}
}
