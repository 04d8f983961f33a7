package app

// This file keeps the values that wait for their records.

import (
	"unicode"
	"unicode/utf8"

	"flowprobe/internal/flow"
)

// lasting are the values that stand again on a flow's later records.
const lasting flow.AppFields = 1<<flow.ServerName | 1<<flow.JA4 | 1<<flow.HTTPHost | 1<<flow.DNSName | 1<<flow.DNSType

// chunksFor gives each flow 120 bytes on average, and a small cache more.
func chunksFor(flows int) int { return 2*flows + 1<<15 }

const chunkSize = 60

// chunk is a cache line of a chain.
type chunk struct {
	next  uint32
	bytes [chunkSize]byte
}

// chain is the first chunk of a side's values, or 0. Each value is its field, two
// octets of length and its bytes. In place of next, the last chunk has isLast and its length.
type chain uint32

const isLast = 1 << 31

// store is a pool of chunks, used from the front. Chunk 0 is none.
type store struct {
	chunks     []chunk
	top, freed uint32
	used       int
}

func (s *store) take() uint32 {
	at := s.freed
	if at != 0 {
		s.freed = s.chunks[at].next
	} else {
		s.top++
		at = s.top
	}
	s.used++
	s.chunks[at].next = isLast
	return at
}

// add appends a value, unless there is no room.
func (s *store) add(c *chain, field flow.AppField, value []byte) bool {
	if s.used+len(value)/chunkSize+2 >= len(s.chunks) {
		return false
	}
	if *c == 0 {
		*c = chain(s.take())
	}
	last := &s.chunks[*c]
	for last.next < isLast {
		last = &s.chunks[last.next]
	}
	s.write(s.write(last, []byte{byte(field), byte(len(value) >> 8), byte(len(value))}), value)
	return true
}

func (s *store) write(last *chunk, b []byte) *chunk {
	for {
		n := copy(last.bytes[last.next-isLast:], b)
		if n == len(b) {
			last.next += uint32(n)
			return last
		}
		last.next = s.take()
		last, b = &s.chunks[last.next], b[n:]
	}
}

// load sets the wanted values of a chain, with room to join its chunks in.
func (s *store) load(c chain, wanted flow.AppFields, values *[flow.AppFieldCount][]byte, room []byte) {
	if c == 0 {
		return
	}
	at := &s.chunks[c]
	for ; at.next < isLast; at = &s.chunks[at.next] {
		room = append(room, at.bytes[:]...)
	}
	room = append(room, at.bytes[:at.next-isLast]...)
	for b := room; len(b) > 0; {
		field, end := flow.AppField(b[0]), 3+int(be.Uint16(b[1:]))
		if wanted.Has(field) {
			values[field] = b[3:end]
		}
		b = b[end:]
	}
}

func (s *store) free(c *chain) {
	for at := uint32(*c); at != 0 && at < isLast; s.used-- {
		at, s.chunks[at].next, s.freed = s.chunks[at].next, s.freed, at
	}
	*c = 0
}

// set gives the current side a value, of a field that it has none of yet.
func (r *Reader) set(field flow.AppField, value []byte) {
	switch s := r.side; {
	case len(value) == 0 || r.isFull:
	case r.store.add(&s.values, field, value):
		s.shown |= 1 << field
	default:
		r.isFull = true
		r.Counts.GivenUp[NoMemory]++
	}
}

func (r *Reader) setNumber(field flow.AppField, n uint16) {
	r.set(field, []byte{byte(n >> 8), byte(n)})
}

func (r *Reader) setText(field flow.AppField, raw []byte) {
	text, isWhole := appendText(r.text[0][:0], raw)
	if !isWhole {
		r.Counts.GivenUp[OverLimit]++
	}
	r.set(field, text)
}

const maxEscape = len(`\xff`)

func appendEscape(b []byte, c byte) []byte {
	return append(b, '\\', 'x', hexDigits[c>>4], hexDigits[c&15])
}

// appendText writes each byte that is not part of a printable character as \xff, up to flow.MaxValue.
func appendText(b, raw []byte) (_ []byte, isWhole bool) {
	plain := 0
	for plain < len(raw) && plain < flow.MaxValue-len(b) && raw[plain]-' ' <= '~'-' ' {
		plain++
	}
	for b, raw = append(b, raw[:plain]...), raw[plain:]; len(raw) > 0; {
		before := len(b)
		if c, size := utf8.DecodeRune(raw); c != utf8.RuneError && unicode.IsPrint(c) {
			b, raw = append(b, raw[:size]...), raw[size:]
		} else {
			b, raw = appendEscape(b, raw[0]), raw[1:]
		}
		if len(b) > flow.MaxValue {
			return b[:before], false
		}
	}
	return b, true
}

// Report implements flowcache.Inspector. Of a value that both directions have, the initiator's stands.
func (r *Reader) Report(b []byte, id, reply uint32) []byte {
	if !r.hasShown.has(id) && !r.hasShown.has(reply) {
		return b
	}
	own, other := &r.sides[id], &r.sides[reply]
	fields := own.shown | other.shown
	if fields == 0 {
		return b
	}
	var values [flow.AppFieldCount][]byte
	var roundTrip [4]byte
	for i, s := range [2]*side{other, own} {
		r.store.load(s.values, s.shown, &values, r.loaded[i][:0])
		if s.shown.Has(flow.RoundTrip) {
			values[flow.RoundTrip] = be.AppendUint32(roundTrip[:0], uint32(s.at))
		}
		if s.shown &= lasting; s.is(isUntracked) {
			s.shown = 0
		}
	}
	return flow.AppendMetadata(b, fields, &values)
}
