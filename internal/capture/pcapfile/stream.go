package pcapfile

import (
	"errors"
	"io"
	"time"
)

const (
	chunkSize  = 256 << 10 // a chunk and a batch of packets together fit a CPU's private cache
	chunkCount = 8
	// maxWait is the longest that a read waits for bytes.
	maxWait = 100 * time.Millisecond
)

// errWait says that a stream has no bytes at the moment, as a pipe may.
var errWait = errors.New("no data yet")

// chunk is the result of one read by the read-ahead goroutine.
type chunk struct {
	data []byte
	err  error // what follows the data
}

// stream yields a capture in chunks. Records are parsed where they lie; only one
// that straddles two chunks is copied.
//
// A plain file is read on the caller's thread, which then finds the bytes in its
// own cache. Anything else is read ahead in a goroutine: a pipe may block, and
// decompressing is work for another core.
//
// One goroutine uses a stream, and closes it once.
type stream struct {
	plain io.ReadCloser // set for a plain file, which needs none of the next four fields

	full  chan chunk    // from the read-ahead goroutine
	spare chan []byte   // buffers that go back to that goroutine
	done  chan struct{} // closed to end that goroutine
	timer *time.Timer   // limits the wait for a chunk

	held   []byte // the buffer of the current chunk
	rest   []byte // the unread part of the current chunk
	joined []byte // a copy of the start of a straddling record; it comes before rest
	skip   int64  // bytes still to be discarded
	offset int64  // of the next unread byte
	err    error  // what follows the current chunk
}

// newStream returns a stream that reads ahead. Its goroutine calls open, and closes the reader at
// the end.
func newStream(open func() (io.ReadCloser, error)) *stream {
	s := &stream{
		full:  make(chan chunk, chunkCount),
		spare: make(chan []byte, chunkCount),
		done:  make(chan struct{}),
		timer: time.NewTimer(maxWait),
	}
	go s.readAhead(open)
	return s
}

func (s *stream) readAhead(open func() (io.ReadCloser, error)) {
	r, err := open()
	if err != nil {
		s.full <- chunk{err: err}
		return
	}
	defer func() { _ = r.Close() }() // nothing was written
	for made := 0; err == nil; {
		if len(s.spare) == 0 && made < chunkCount {
			s.spare <- make([]byte, chunkSize)
			made++
		}
		select {
		case buf := <-s.spare:
			var n int
			n, err = r.Read(buf)
			s.full <- chunk{buf[:n], err}
		case <-s.done:
			return
		}
	}
}

// plainStream returns a stream that reads r on the caller's goroutine, and closes r when it is
// closed.
func plainStream(r io.ReadCloser) *stream { return &stream{plain: r, held: make([]byte, chunkSize)} }

func (s *stream) close() {
	if s.plain != nil {
		_ = s.plain.Close() // nothing was written
	} else {
		close(s.done)
	}
}

// buffered returns the next bytes, as far as they can be had without invalidating those returned
// before.
func (s *stream) buffered() []byte {
	if len(s.joined) > 0 {
		return nil
	}
	return s.rest
}

// peek returns the next n bytes without consuming them, and may invalidate those returned before.
// The error is io.EOF at a clean end, io.ErrUnexpectedEOF if only some of the bytes are there, and
// errWait if the call should be repeated later.
func (s *stream) peek(n int) ([]byte, error) {
	for {
		if len(s.joined) == 0 && len(s.rest) >= n {
			return s.rest[:n], nil
		}
		if missing := n - len(s.joined); missing > 0 {
			take := min(missing, len(s.rest))
			s.joined, s.rest = append(s.joined, s.rest[:take]...), s.rest[take:]
		}
		if len(s.joined) >= n {
			return s.joined[:n], nil
		}
		if err := s.nextChunk(); err != nil {
			if errors.Is(err, io.EOF) && (len(s.joined) > 0 || s.skip > 0) {
				err = io.ErrUnexpectedEOF
			}
			return nil, err
		}
	}
}

// discard consumes n bytes. Any that have not been read yet are skipped when they arrive.
func (s *stream) discard(n int64) {
	s.offset += n
	if n < int64(len(s.joined)) {
		s.joined = s.joined[n:]
		return
	}
	s.skip += n - int64(len(s.joined))
	s.joined = s.joined[:0]
	s.applySkip()
}

func (s *stream) applySkip() {
	n := min(s.skip, int64(len(s.rest)))
	s.rest, s.skip = s.rest[n:], s.skip-n
}

// nextChunk replaces the current chunk, which must be used up. It returns errWait if none comes
// within maxWait.
func (s *stream) nextChunk() error {
	if s.err != nil {
		return s.err
	}
	if s.plain != nil {
		n, err := s.plain.Read(s.held)
		s.rest, s.err = s.held[:n], err
		s.applySkip()
		return nil
	}
	if s.held != nil {
		s.spare <- s.held[:chunkSize]
		s.held = nil
	}
	s.timer.Reset(maxWait)
	select {
	case c := <-s.full:
		s.held, s.rest = c.data, c.data
		s.err = c.err
		s.applySkip()
		return nil
	case <-s.timer.C:
		return errWait
	}
}
