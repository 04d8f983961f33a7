package group

// This file keeps groups outside the hash tables: in memory while they are few, and else in a temporary file.

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"

	"flowprobe/internal/host/osfile"
)

// Scratch is a temporary file that is made when it is first needed. It has no name, so even a crash leaves nothing
// behind. The zero value is ready, and any goroutine may use it. Its owner calls Close.
//
// A Scratch remembers its first failure. After one, whatever has used the Scratch is incomplete.
type Scratch struct {
	mu   sync.Mutex
	file *os.File
	size int64
	err  error
}

// Err returns the first failure to write or to read the file.
func (s *Scratch) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err == nil {
		return nil
	}
	return fmt.Errorf("keep groups in a temporary file in %s: %w (set TMPDIR to a directory with room)",
		os.TempDir(), osfile.Cause(s.err))
}

// Close frees the file's space.
func (s *Scratch) Close() {
	if s.file != nil {
		_ = s.file.Close() // its content no longer matters
	}
}

func (s *Scratch) fail(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = cmp.Or(s.err, err)
}

// run is a series of groups, in memory or in a Scratch.
type run struct {
	from         io.ReaderAt
	offset, size int64
}

func runInMemory(groups []byte) run {
	return run{from: bytes.NewReader(groups), size: int64(len(groups))}
}

// store writes groups to the file. After a failure it returns an empty run.
func (s *Scratch) store(groups []byte) run {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file == nil && s.err == nil {
		if s.file, s.err = os.CreateTemp("", "probe-"); s.err == nil {
			s.err = os.Remove(s.file.Name())
		}
	}
	if s.err == nil {
		_, s.err = s.file.WriteAt(groups, s.size)
	}
	if s.err != nil {
		return runInMemory(nil)
	}
	stored := run{s.file, s.size, int64(len(groups))}
	s.size += stored.size
	return stored
}

// runReader reads the groups of a run.
type runReader struct {
	in      *bufio.Reader
	scratch *Scratch // is told of a failure
	group   Group    // the current one, which the next call of next overwrites
}

func (s *Scratch) read(r run, bufferSize int) *runReader {
	section := io.NewSectionReader(r.from, r.offset, r.size)
	return &runReader{in: bufio.NewReaderSize(section, int(min(int64(bufferSize), r.size))), scratch: s}
}

// next moves to the next group. It reports false at the end of the run, and after a failure.
func (r *runReader) next() bool {
	r.group = slices.Grow(r.group[:0], groupHeader)[:groupHeader]
	_, err := io.ReadFull(r.in, r.group)
	if err == io.EOF {
		return false
	}
	if err == nil {
		size := groupSize(r.group)
		r.group = slices.Grow(r.group, size-groupHeader)[:size]
		_, err = io.ReadFull(r.in, r.group[groupHeader:])
	}
	if err != nil {
		r.scratch.fail(err)
	}
	return err == nil
}

// listMemory is how many bytes of groups a List holds before it moves them to its Scratch.
const listMemory = 4 << 20

// List is a series of groups of any length, in bounded memory. Set Scratch before use. One goroutine owns it.
type List struct {
	Scratch *Scratch

	stored []run
	tail   []byte
}

// Append adds a copy of g at the end.
func (l *List) Append(g Group) {
	if l.tail = append(l.tail, g...); len(l.tail) >= listMemory {
		l.stored = append(l.stored, l.Scratch.store(l.tail))
		l.tail = l.tail[:0]
	}
}

// All yields the groups in order, each valid until the next. It may be called many times.
func (l *List) All(yield func(Group) bool) {
	for _, stored := range l.stored {
		for r := l.Scratch.read(stored, 1<<16); r.next(); {
			if !yield(r.group) {
				return
			}
		}
	}
	yieldAll(l.tail, yield)
}
