package app

// This file finds the messages in a side's bytes, once they are in order.

import "bytes"

// answer is whether some bytes start a message.
type answer uint8

const (
	no answer = iota
	maybe
	yes
)

func opensWith(b []byte, prefix string) answer {
	switch n := min(len(b), len(prefix)); {
	case string(b[:n]) != prefix[:n]:
		return no
	case n < len(prefix):
		return maybe
	}
	return yes
}

// read returns how many bytes it has used, which may be more than there are, and
// how many of those that follow it needs to go on.
func (r *Reader) read(b []byte) (used, need int) {
	for s := r.side; used < len(b) && need == 0 && s.phase != done; {
		var n int
		switch rest := b[used:]; s.phase {
		case inHello:
			need = r.readHello(rest)
		case inHeaders:
			n, need = r.readHeader(rest)
		case inDNS:
			n, need = r.readFramedDNS(rest)
		default:
			n, need = r.seek(rest)
		}
		used += n
	}
	return used, need
}

// seek looks for the start of a message.
func (r *Reader) seek(b []byte) (used, need int) {
	const applicationData = "\x17\x03\x03"
	verdict := no
	switch c := b[0]; {
	case c == handshakeRecord:
		if verdict = opensHello(b); verdict == yes {
			r.side.phase = inHello
		}
	case opensWith(b, applicationData) == yes: // any hello is past
		r.stop(r.side)
		return 0, 0
	case c >= 'A' && c <= 'Z':
		used, verdict = r.seekText(b)
	}
	if verdict == no && r.isOnDNSPort() {
		if verdict = opensFramedDNS(b, 1); verdict == yes {
			r.side.phase = inDNS
		}
	}
	switch verdict {
	case yes:
		return used, 0
	case maybe:
		return 0, r.oneMore(b)
	}
	if !r.isRewound {
		r.passOver(maxUnknown)
	}
	if r.side.is(mayBeProbe) {
		r.side.flags &^= mayBeProbe
		return 1, 0
	} else if n := leadIn(b); n > 0 {
		return n, 0
	}
	return r.skipUnknown(b), 0
}

func (r *Reader) seekText(b []byte) (used int, verdict answer) {
	s := r.side
	if !s.is(hasText) || b[0] == bannerStart[0] && r.maySendText() && !r.opposite().is(hasText) {
		used, verdict = r.readBanner(b)
	}
	if verdict == no && !s.is(hasHTTP) && (!s.is(hasText) || s.is(isLoose)) {
		if used, verdict = r.readStatus(b); verdict == no {
			used, verdict = r.readRequestLine(b)
		}
	}
	return used, verdict
}

// oneMore returns what a line needs that has not ended in b.
func (r *Reader) oneMore(b []byte) int {
	if len(b) > MaxMessage {
		r.giveUp(r.side, OverLimit)
	}
	return len(b) + 1
}

// cutLine returns a line without its end, which may be a bare LF, and its length with it, or else 0.
func cutLine(b []byte) (line []byte, length int) {
	end := bytes.IndexByte(b[:min(len(b), MaxMessage+1)], '\n')
	return bytes.TrimSuffix(b[:max(end, 0)], []byte("\r")), end + 1
}

// How far into something unknown a hello and a banner are looked for.
const nearHello, nearBanner = 512, 8 << 10

// skipUnknown returns how much of b is no message. One mostly starts a segment, since its sender
// has waited for an answer. But a database's greeting may lead straight to a hello, and an SSH
// server's text to its banner.
func (r *Reader) skipUnknown(b []byte) int {
	for at := 1; at < min(len(b), nearHello); at++ {
		i := bytes.IndexByte(b[at:min(len(b), nearHello)], handshakeRecord)
		if i < 0 {
			break
		}
		if at += i; opensHello(b[at:]) == yes {
			return at
		}
	}
	if s := r.side; !s.is(hasHTTP) && isText(b[:min(len(b), 8)]) {
		s.flags |= hasText
	}
	if !r.maySendText() {
		return len(b)
	}
	for at := 0; at < nearBanner; {
		_, n := cutLine(b[at:])
		if at += n; n == 0 {
			break
		}
		if opensWith(b[at:], bannerStart) != no {
			return at
		}
	}
	return len(b)
}

// leadIn returns the length of a proxy's header or of an empty line, if b starts with one.
func leadIn(b []byte) (n int) {
	const binaryProxy, lengthAt = "\r\n\r\n\x00\r\nQUIT\n", 14
	switch {
	case opensWith(b, binaryProxy) == yes && len(b) >= lengthAt+2:
		n = lengthAt + 2 + int(be.Uint16(b[lengthAt:]))
	case opensWith(b, "PROXY ") == yes || b[0] == '\r' || b[0] == '\n':
		_, n = cutLine(b)
	}
	return n
}

func isText(b []byte) bool {
	for _, c := range b {
		if c < ' ' && c != '\t' && c != '\r' && c != '\n' {
			return false
		}
	}
	return true
}
