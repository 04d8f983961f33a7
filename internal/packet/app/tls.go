package app

import (
	"flowprobe/internal/flow"
)

const (
	handshakeRecord = 22
	recordHeader    = 5
	messageHeader   = 4
	clientHello     = 1
	serverHello     = 2
)

// The extensions that are read.
const (
	serverName          = 0
	signatureAlgorithms = 13
	alpn                = 16
	supportedVersions   = 43
)

// opensHello looks at a record's header, and at what it has of a hello's.
func opensHello(b []byte) answer {
	if verdict := opensWith(b, "\x16\x03"); verdict == no || len(b) <= recordHeader {
		return min(verdict, maybe)
	}
	length, message := int(be.Uint16(b[3:])), b[recordHeader:]
	message = message[:min(len(message), length)]
	if b[2] > 4 || length == 0 || length > 1<<14+2048 || message[0] != clientHello && message[0] != serverHello || len(message) > 1 && message[1] != 0 {
		return no
	}
	return yes
}

// readHello takes the records from the first of a hello on. It returns how many bytes it needs, if those are too few.
func (r *Reader) readHello(b []byte) (need int) {
	if !r.wants.Has(TLS) {
		r.stop(r.side)
		return 0
	}
	message, size := r.joined[:0], messageHeader
	for rest := b; len(message) < size; {
		if len(rest) <= recordHeader {
			return len(b) - len(rest) + recordHeader + size - len(message)
		}
		length := int(be.Uint16(rest[3:]))
		if rest[0] != handshakeRecord || length == 0 {
			r.giveUp(r.side, Malformed)
			return 0
		}
		content := rest[recordHeader:min(len(rest), recordHeader+length)]
		if rest = rest[recordHeader+len(content):]; len(message) == 0 && len(content) >= messageHeader && (len(rest) == 0 || len(content) >= sizeOf(content)) {
			message = content // there is nothing to join
		} else {
			message = append(message, content[:min(len(content), cap(message)-len(message))]...)
		}
		if len(message) >= messageHeader {
			size = sizeOf(message)
		}
		if size > len(r.joined) {
			r.giveUp(r.side, OverLimit)
			return 0
		} else if len(content) < length && len(message) < size {
			return len(b) + size - len(message)
		}
	}
	r.takeHello(message[:size], TLS)
	return 0
}

// sizeOf returns that of a handshake message, by its header.
func sizeOf(message []byte) int { return messageHeader + int(be.Uint32(message)&0xffffff) }

// takeHello sets the values of a whole hello, which is the last that a side has to tell.
func (r *Reader) takeHello(message []byte, protocol Protocol) {
	h := &r.hello
	if !h.parse(message) {
		r.giveUp(r.side, Malformed)
		return
	}
	r.Counts.Read[protocol]++
	if message[0] == clientHello {
		r.setText(flow.ServerName, h.name)
		r.set(flow.JA4, r.fingerprinter.appendJA4(r.text[0][:0], h, protocol == QUIC))
	} else {
		r.setText(flow.ALPN, h.protocol)
		r.setNumber(flow.ServerVersion, h.version)
	}
	r.stop(r.side)
}
