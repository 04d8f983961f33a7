package app

import (
	"bytes"
	"slices"

	"flowprobe/internal/flow"
)

const (
	httpVersion = "HTTP/1."
	maxMethod   = 20
)

// usualMethods are the only methods accepted on a midstream side, whose segments may start in the middle of anything.
var usualMethods = []string{
	"GET", "POST", "HEAD", "PUT", "DELETE", "OPTIONS", "CONNECT", "PATCH", "TRACE", "PROPFIND", "PROPPATCH", "MKCOL",
	"COPY", "MOVE", "LOCK", "UNLOCK", "REPORT", "SEARCH", "NOTIFY", "SUBSCRIBE",
}

// readRequestLine reads a line like "GET / HTTP/1.1", if b starts with one, and enters the phase inHeaders.
func (r *Reader) readRequestLine(b []byte) (used int, verdict match) {
	n := 0
	for n < len(b) && n < maxMethod && (b[n] >= 'A' && b[n] <= 'Z' || b[n] == '-' || b[n] == '_') {
		n++
	}
	if n == len(b) {
		return 0, maybe
	} else if b[n] != ' ' || r.side.is(isMidstream) && !slices.Contains(usualMethods, string(b[:n])) {
		return 0, no
	}
	line, used := cutLine(b)
	if used == 0 && isText(b[:min(len(b), nearHello)]) {
		return 0, maybe
	}
	end := len(line) - len(" "+httpVersion) - 1
	if end <= n || startsWith(line[end:], " "+httpVersion) != yes {
		return 0, no
	}
	s := r.side
	s.phase = inHeaders
	s.flags = s.flags&^isMidstream | hasHTTP
	if string(line[:n]) == "CONNECT" {
		s.flags |= hasCONNECT
	}
	if !r.wants.Has(HTTP) {
		r.endHTTP(s.is(hasCONNECT))
		return used, yes
	}
	r.Counts.Read[HTTP]++
	r.set(flow.HTTPMethod, line[:n])
	r.setTarget(bytes.TrimSpace(line[n:end]))
	return used, yes
}

// setTarget stores a request's target without the parts that may hold secrets: the query, and a user and password
// before the host.
func (r *Reader) setTarget(target []byte) {
	target, _, _ = bytes.Cut(target, []byte("?"))
	start := 0
	if slash := bytes.IndexByte(target, '/'); slash > 0 && startsWith(target[slash-1:], "://") == yes {
		start = slash + 2
	}
	authority, _, _ := bytes.Cut(target[start:], []byte("/"))
	if at := bytes.LastIndexByte(authority, '@'); at >= 0 {
		target = append(append(r.joined[:0], target[:start]...), target[start+at+1:]...)
	}
	r.setText(flow.HTTPTarget, target)
}

// readHeader reads one header line of a request, and has the results of read. The request ends at the empty line,
// or as soon as both Host and User-Agent are known.
func (r *Reader) readHeader(b []byte) (used, need int) {
	line, used := cutLine(b)
	if used == 0 {
		return 0, r.needMore(b)
	}
	s := r.side
	take := func(field flow.AppField, seen flags, name string) {
		if len(line) > len(name) && line[len(name)] == ':' &&
			bytes.EqualFold(line[:len(name)], []byte(name)) && !s.is(seen) {
			s.flags |= seen
			r.setText(field, bytes.Trim(line[len(name)+1:], " \t"))
		}
	}
	take(flow.HTTPHost, hasHost, "host")
	take(flow.HTTPUserAgent, hasAgent, "user-agent")
	if r.chargeWork(used) && (len(line) == 0 || s.is(hasHost) && s.is(hasAgent)) {
		r.endHTTP(s.is(hasCONNECT))
	}
	return used, 0
}

// endHTTP stops the current side after its first request or response. If the connection may become a tunnel, the
// side looks for another protocol instead.
func (r *Reader) endHTTP(isTunnel bool) {
	r.side.phase = seeking
	if !isTunnel {
		r.stop(r.side)
	}
}

// readStatus reads the start of a status line, like "HTTP/1.1 200", if b starts with one.
func (r *Reader) readStatus(b []byte) (used int, verdict match) {
	const digitsAt, end = len(httpVersion) + 2, len(httpVersion) + 5
	if verdict = startsWith(b, httpVersion); verdict == no || len(b) < end {
		return 0, min(verdict, maybe)
	}
	var status uint16
	for _, c := range b[digitsAt:end] {
		if c < '0' || c > '9' || b[digitsAt-1] != ' ' {
			return 0, no
		}
		status = 10*status + uint16(c-'0')
	}
	r.side.flags = r.side.flags&^isMidstream | hasHTTP
	if r.wants.Has(HTTP) {
		r.Counts.Read[HTTP]++
		r.setNumber(flow.HTTPStatus, status)
	}
	request := r.opposite()
	r.endHTTP(request.is(hasCONNECT) || !request.is(hasHTTP))
	return end, yes
}
