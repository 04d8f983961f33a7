package app

// This file finds the messages in a side's bytes, once they are in order.

import "bytes"

// match says whether some bytes start a message. The values are ordered, so that min can cap one at maybe.
type match uint8

const (
	no    match = iota
	maybe       // there are too few bytes to tell
	yes
)

// startsWith matches b against a prefix. It returns maybe if b agrees with the prefix, but is shorter.
func startsWith(b []byte, prefix string) match {
	switch n := min(len(b), len(prefix)); {
	case string(b[:n]) != prefix[:n]:
		return no
	case n < len(prefix):
		return maybe
	}
	return yes
}

// read reads messages from b, which are the current side's next bytes. It returns how many bytes it has used, which
// may exceed len(b) when the rest of a message is to be skipped. If need is not 0, it cannot go on until that many
// bytes are there after the used ones.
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

// seek looks for a message at the start of b. It reads the message's first line or enters its phase, or else skips
// bytes that start none. Its results are those of read.
func (r *Reader) seek(b []byte) (used, need int) {
	const applicationData = "\x17\x03\x03"
	verdict := no
	switch c := b[0]; {
	case c == handshakeRecord:
		if verdict = startsHello(b); verdict == yes {
			r.side.phase = inHello
		}
	case startsWith(b, applicationData) == yes: // the TLS handshake is over
		r.stop(r.side)
		return 0, 0
	case c >= 'A' && c <= 'Z':
		used, verdict = r.seekText(b)
	}
	if verdict == no && r.isOnDNSPort() {
		if verdict = startsFramedDNS(b, 1); verdict == yes {
			r.side.phase = inDNS
		}
	}
	switch verdict {
	case yes:
		return used, 0
	case maybe:
		return 0, r.needMore(b)
	}
	if !r.isRewound {
		r.skipPacket(maxUnknown)
	}
	if r.side.is(mayBeKeepAlive) {
		r.side.flags &^= mayBeKeepAlive
		return 1, 0
	} else if n := preambleLength(b); n > 0 {
		return n, 0
	}
	return r.skipUnknown(b), 0
}

// seekText reads an SSH banner, an HTTP status line or an HTTP request line at the start of b. Text of an unknown
// protocol, such as a mail, may quote such lines. After it, only an SSH server's banner is accepted, or HTTP if the
// side's start was missed.
func (r *Reader) seekText(b []byte) (used int, verdict match) {
	s := r.side
	if !s.is(hasText) || b[0] == bannerStart[0] && r.maySendText() && !r.opposite().is(hasText) {
		used, verdict = r.readBanner(b)
	}
	if verdict == no && !s.is(hasHTTP) && (!s.is(hasText) || s.is(isMidstream)) {
		if used, verdict = r.readStatus(b); verdict == no {
			used, verdict = r.readRequestLine(b)
		}
	}
	return used, verdict
}

// needMore returns the need of a message start or a line that is incomplete in b: one more byte. It gives up if b
// already exceeds MaxMessage.
func (r *Reader) needMore(b []byte) int {
	if len(b) > MaxMessage {
		r.giveUp(r.side, OverLimit)
	}
	return len(b) + 1
}

// cutLine returns the first line of b without its CRLF or bare LF, and its length with that ending. The length is 0
// if no line ends within MaxMessage bytes.
func cutLine(b []byte) (line []byte, length int) {
	end := bytes.IndexByte(b[:min(len(b), MaxMessage+1)], '\n')
	return bytes.TrimSuffix(b[:max(end, 0)], []byte("\r")), end + 1
}

// nearHello and nearBanner are how many bytes of an unknown protocol are searched for a TLS hello and for an SSH
// banner.
const nearHello, nearBanner = 512, 8 << 10

// skipUnknown returns how many bytes of b to skip, given that no message starts at b[0]. That is usually all: a
// message mostly starts a segment, since its sender has waited for an answer. But a database's greeting may lead
// straight to a hello, and an SSH server's text to its banner. It sets hasText if b starts like text.
func (r *Reader) skipUnknown(b []byte) int {
	for at := 1; at < min(len(b), nearHello); at++ {
		i := bytes.IndexByte(b[at:min(len(b), nearHello)], handshakeRecord)
		if i < 0 {
			break
		}
		if at += i; startsHello(b[at:]) == yes {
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
		if startsWith(b[at:], bannerStart) != no {
			return at
		}
	}
	return len(b)
}

// preambleLength returns the length of the PROXY protocol header or the empty line that b starts with, or else 0.
func preambleLength(b []byte) (n int) {
	const binaryProxy, lengthAt = "\r\n\r\n\x00\r\nQUIT\n", 14
	switch {
	case startsWith(b, binaryProxy) == yes && len(b) >= lengthAt+2:
		n = lengthAt + 2 + int(be.Uint16(b[lengthAt:]))
	case startsWith(b, "PROXY ") == yes || b[0] == '\r' || b[0] == '\n':
		_, n = cutLine(b)
	}
	return n
}

// isText reports whether b has no control characters below the space, apart from tabs and line ends.
func isText(b []byte) bool {
	for _, c := range b {
		if c < ' ' && c != '\t' && c != '\r' && c != '\n' {
			return false
		}
	}
	return true
}
