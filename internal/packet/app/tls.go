package app

import (
	"flowprobe/internal/flow"
)

const (
	handshakeRecord = 22 // a record's content type
	recordHeader    = 5  // the size of a record's header
	messageHeader   = 4  // the size of a handshake message's header
	clientHello     = 1  // a handshake message's type
	serverHello     = 2
)

// The types of the extensions that are read.
const (
	serverName          = 0
	signatureAlgorithms = 13
	alpn                = 16
	supportedVersions   = 43
)

// startsHello matches b against the start of a TLS handshake record that begins with a ClientHello or a
// ServerHello.
func startsHello(b []byte) match {
	if verdict := startsWith(b, "\x16\x03"); verdict == no || len(b) <= recordHeader {
		return min(verdict, maybe)
	}
	length := int(be.Uint16(b[3:]))
	message := b[recordHeader:]
	message = message[:min(len(message), length)]
	if b[2] > 4 || length == 0 || length > 1<<14+2048 { // the minor version, and the limit of any record
		return no
	}
	// The second octet is the top of the message's length, and no hello has 64 KB.
	if message[0] != clientHello && message[0] != serverHello || len(message) > 1 && message[1] != 0 {
		return no
	}
	return yes
}

// readHello joins a hello out of the TLS records in b, which starts with its first record, and reads it. If the
// hello does not end in b, it returns how long b must at least be for the next attempt. Otherwise the side is
// stopped.
func (r *Reader) readHello(b []byte) (need int) {
	if !r.wants.Has(TLS) {
		r.stop(r.side)
		return 0
	}
	message := r.joined[:0]
	size := messageHeader // of the whole message, once its header is there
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
		rest = rest[recordHeader+len(content):]
		if len(message) == 0 && len(content) >= messageHeader &&
			(len(rest) == 0 || len(content) >= messageSize(content)) {
			message = content // there is no further record to join, so nothing is copied
		} else {
			message = append(message, content[:min(len(content), cap(message)-len(message))]...)
		}
		if len(message) >= messageHeader {
			size = messageSize(message)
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

// messageSize returns the size of a handshake message with its header, of which only the header need be there.
func messageSize(message []byte) int { return messageHeader + int(be.Uint32(message)&0xffffff) }

// takeHello stores the values of a whole hello, and stops the side, since nothing after the hello is read.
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
