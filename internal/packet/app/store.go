package app

// This file keeps the values that wait for their records.

import (
	"unicode"
	"unicode/utf8"

	"flowprobe/internal/flow"
)

// repeatedFields are repeated on a flow's later records. The other fields are reported once.
const repeatedFields flow.AppFields = 1<<flow.ServerName | 1<<flow.JA4 | 1<<flow.HTTPHost |
	1<<flow.DNSName | 1<<flow.DNSType

// chunksFor returns the size of the store for a cache. Each flow gets 120 bytes on average, and more in a small
// cache.
func chunksFor(flows int) int { return 2*flows + 1<<15 }

const chunkSize = 60

// chunk is one cache line of a valueList.
type chunk struct {
	// next is the index of the next chunk. In a list's last chunk, it is isLast plus the number of bytes in use.
	next  uint32
	bytes [chunkSize]byte
}

// valueList is the index of the first chunk of a side's values, or 0 if it has none. Each value is written as its
// field, two octets of length and its bytes, and may span chunks.
type valueList uint32

const isLast = 1 << 31

// store is a pool of chunks. Freed chunks are used again first, so that memory is touched only as far as it is
// needed. Chunk 0 is never used.
type store struct {
	chunks []chunk
	top    uint32 // the highest chunk that was ever taken
	freed  uint32 // the head of the free list, or 0
	used   int    // the number of chunks in lists
}

// take returns the index of an empty chunk. The caller has checked that there is one.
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

// add appends a value to a list. It reports false, and adds nothing, if the store may lack room.
func (s *store) add(list *valueList, field flow.AppField, value []byte) bool {
	if s.used+len(value)/chunkSize+2 >= len(s.chunks) {
		return false
	}
	if *list == 0 {
		*list = valueList(s.take())
	}
	last := &s.chunks[*list]
	for last.next < isLast {
		last = &s.chunks[last.next]
	}
	last = s.write(last, []byte{byte(field), byte(len(value) >> 8), byte(len(value))})
	s.write(last, value)
	return true
}

// write appends b to the list that ends in last, and returns the list's new last chunk.
func (s *store) write(last *chunk, b []byte) *chunk {
	for {
		n := copy(last.bytes[last.next-isLast:], b)
		if n == len(b) {
			last.next += uint32(n)
			return last
		}
		last.next = s.take()
		last = &s.chunks[last.next]
		b = b[n:]
	}
}

// load copies a list into room, which must be empty, and points values at the copies of the wanted fields.
func (s *store) load(list valueList, wanted flow.AppFields, values *[flow.AppFieldCount][]byte, room []byte) {
	if list == 0 {
		return
	}
	at := &s.chunks[list]
	for ; at.next < isLast; at = &s.chunks[at.next] {
		room = append(room, at.bytes[:]...)
	}
	room = append(room, at.bytes[:at.next-isLast]...)
	for b := room; len(b) > 0; {
		field := flow.AppField(b[0])
		end := 3 + int(be.Uint16(b[1:]))
		if wanted.Has(field) {
			values[field] = b[3:end]
		}
		b = b[end:]
	}
}

// free returns a list's chunks to the pool, and leaves the list empty.
func (s *store) free(list *valueList) {
	for at := uint32(*list); at != 0 && at < isLast; s.used-- {
		next := s.chunks[at].next
		s.chunks[at].next = s.freed
		s.freed = at
		at = next
	}
	*list = 0
}

// set stores a value for the current side, which must not have that field yet. An empty value is ignored. If the
// store is full, it counts NoMemory once for the packet.
func (r *Reader) set(field flow.AppField, value []byte) {
	switch s := r.side; {
	case len(value) == 0 || r.isFull:
	case r.store.add(&s.values, field, value):
		s.fields |= 1 << field
	default:
		r.isFull = true
		r.Counts.GivenUp[NoMemory]++
	}
}

func (r *Reader) setNumber(field flow.AppField, n uint16) {
	r.set(field, []byte{byte(n >> 8), byte(n)})
}

// setText stores raw as escaped text. Text beyond flow.MaxValue is cut off, and counts as OverLimit.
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

// appendText appends raw to b, and writes each byte that is not part of a printable character as an escape like
// \xff. It stops before b would exceed flow.MaxValue, and reports whether all of raw has fitted.
func appendText(b, raw []byte) (_ []byte, isWhole bool) {
	plain := 0
	for plain < len(raw) && plain < flow.MaxValue-len(b) && raw[plain]-' ' <= '~'-' ' {
		plain++
	}
	b, raw = append(b, raw[:plain]...), raw[plain:]
	for len(raw) > 0 {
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

// Report appends the metadata of a flow's record to b, if it has any. Reply is the other direction of a biflow, or
// 0. If both directions have a field, flow id's value is used. Afterwards, only repeatedFields remain for later
// records.
func (r *Reader) Report(b []byte, id, reply uint32) []byte {
	if !r.mayHaveValues.has(id) && !r.mayHaveValues.has(reply) {
		return b
	}
	own, other := &r.sides[id], &r.sides[reply]
	fields := own.fields | other.fields
	if fields == 0 {
		return b
	}
	var values [flow.AppFieldCount][]byte
	var roundTrip [4]byte
	for i, s := range [2]*side{other, own} {
		r.store.load(s.values, s.fields, &values, r.loaded[i][:0])
		if s.fields.Has(flow.RoundTrip) {
			values[flow.RoundTrip] = be.AppendUint32(roundTrip[:0], uint32(s.timeOrRTT))
		}
		s.fields &= repeatedFields
		if s.is(hasUnreadDNS) {
			s.fields = 0
		}
	}
	return flow.AppendMetadata(b, fields, &values)
}
