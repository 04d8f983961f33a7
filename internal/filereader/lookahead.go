package filereader

import (
	"errors"
	"io"
)

// lookahead lets a parser look ahead in a stream, in a buffer of limited size.
type lookahead struct {
	in     io.Reader
	size   int // the most that peek is asked for
	buf    []byte
	data   []byte // the part of buf that is read, but not consumed
	offset int64  // of data in the stream
	err    error  // the error of in that follows data
	// beforeReuse, if it is set, is called before consumed bytes are overwritten.
	beforeReuse func()
	// isPaused is set only for a Stream.
	isPaused func() bool
}

// firstBuffer is the size that the buffer starts with: enough for a small file, or the start of a large one.
const firstBuffer = 4 << 10

// newLookahead returns a lookahead that can peek at up to size bytes. Its buffer grows as
// it fills, to twice that size.
func newLookahead(in io.Reader, size int) *lookahead { return &lookahead{in: in, size: size} }

// peek returns at least n unconsumed bytes, or all that are left before l.err. They stay
// valid until the next call.
func (l *lookahead) peek(n int) []byte {
	for len(l.data) < n && l.err == nil {
		if len(l.data) == cap(l.data) {
			if l.beforeReuse != nil {
				l.beforeReuse()
			}
			// A stream's buffer grows only when it must, since many streams may be open at once.
			if len(l.buf) < 2*l.size && (l.isPaused == nil || 2*len(l.data) >= len(l.buf)) {
				l.buf = make([]byte, min(max(4*len(l.buf), firstBuffer), 2*l.size))
			}
			l.data = l.buf[:copy(l.buf, l.data)]
		}
		var got int
		got, l.err = l.in.Read(l.data[len(l.data):cap(l.data)])
		l.data = l.data[:len(l.data)+got]
	}
	return l.data
}

// peekUntilPause is peek(l.size), except that it stops where a stream pauses, once it has least bytes.
func (l *lookahead) peekUntilPause(least int) []byte {
	if l.isPaused == nil {
		return l.peek(l.size)
	}
	l.peek(least)
	for l.mayGetMore() && !l.isPaused() {
		l.peek(len(l.data) + 1)
	}
	return l.data
}

// mayGetMore reports whether peek could return more than it has.
func (l *lookahead) mayGetMore() bool { return len(l.data) < l.size && l.err == nil }

// isAtUnfinishedEnd reports whether the unconsumed bytes are the last so far of a file that is being written.
func (l *lookahead) isAtUnfinishedEnd() bool { return errors.Is(l.err, ErrUnfinished) }

// consume passes over n bytes that peek has returned.
func (l *lookahead) consume(n int) {
	l.data = l.data[n:]
	l.offset += int64(n)
}

func (l *lookahead) Read(b []byte) (int, error) {
	n := copy(b, l.peek(1))
	l.consume(n)
	if n == 0 && len(b) > 0 {
		return 0, l.err
	}
	return n, nil
}

// ReadByte implements io.ByteReader, which keeps a decompressor from reading past its own data.
func (l *lookahead) ReadByte() (byte, error) {
	b := l.peek(1)
	if len(b) == 0 {
		return 0, l.err
	}
	l.consume(1)
	return b[0], nil
}
