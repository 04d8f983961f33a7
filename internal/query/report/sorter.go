package report

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"flowprobe/internal/query/field"
)

// sortMemory is how many bytes are sorted at once. More go by way of temporary files.
const sortMemory = 256 << 20

// sorter orders lines by their keys, and equal ones as they came.
type sorter struct {
	keep       int // only so many are wanted; 0 for all
	descending bool
	room       int
	// bound is a key from which on no line is wanted any more, or nil. It is never changed in place.
	bound []byte

	text  []byte
	items []item
	runs  []*os.File
}

// item is a key and its line in sorter.text.
type item struct{ start, keyEnd, end uint32 }

// appendKey appends bytes that sort in the wanted order. A record without the field comes last.
func (s *sorter) appendKey(b []byte, v field.Value) []byte {
	if len(v) == 0 {
		return append(b, 1)
	}
	start := len(b) + 1
	b = append(v.AppendOrder(append(b, 0)), 0)
	for i := start; s.descending && i < len(b); i++ {
		b[i] = ^b[i]
	}
	return b
}

func (s *sorter) key(i item) []byte { return s.text[i.start:i.keyEnd] }

func (s *sorter) add(key, line []byte) error {
	s.put(key, line)
	isFull := len(s.text)+12*len(s.items) > s.room
	if s.keep > 0 && len(s.items) > s.keep && (isFull || len(s.items) > 2*s.keep+1024) {
		s.sort()
		text, items := s.text, s.items[:s.keep]
		s.bound, s.text, s.items = bytes.Clone(s.key(items[s.keep-1])), nil, nil
		for _, i := range items {
			s.put(text[i.start:i.keyEnd], text[i.keyEnd:i.end])
		}
		isFull = len(s.text) > s.room/2
	}
	if !isFull {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("sort by way of %s (set TMPDIR, or give -n): %w", os.TempDir(), err)
	}
	return nil
}

func (s *sorter) put(key, line []byte) {
	start := len(s.text)
	s.text = append(append(s.text, key...), line...)
	s.items = append(s.items, item{uint32(start), uint32(start + len(key)), uint32(len(s.text))})
}

func (s *sorter) sort() {
	slices.SortFunc(s.items, func(a, b item) int { return cmp.Or(bytes.Compare(s.key(a), s.key(b)), cmp.Compare(a.start, b.start)) })
}

// spill writes what is in memory to a file that has no name.
func (s *sorter) spill() error {
	f, err := os.CreateTemp("", "probe-")
	if err != nil {
		return err
	}
	s.runs = append(s.runs, f)
	if err := os.Remove(f.Name()); err != nil {
		return err
	}
	s.sort()
	out := bufio.NewWriterSize(f, 1<<18)
	for _, i := range s.items {
		_, _ = out.Write(binary.BigEndian.AppendUint64(out.AvailableBuffer(), uint64(i.keyEnd-i.start)<<32|uint64(i.end-i.start)))
		_, _ = out.Write(s.text[i.start:i.end]) // errors stick
	}
	s.text, s.items = s.text[:0], s.items[:0]
	return out.Flush()
}

// run is a sorted file that is being read.
type run struct {
	in     *bufio.Reader
	number int
	key    []byte
	whole  []byte
}

func (r *run) next() error {
	var lengths [8]byte
	if _, err := io.ReadFull(r.in, lengths[:]); err != nil {
		return err
	}
	n := int(binary.BigEndian.Uint32(lengths[4:]))
	r.whole = slices.Grow(r.whole[:0], n)[:n]
	r.key = r.whole[:binary.BigEndian.Uint32(lengths[:])]
	_, err := io.ReadFull(r.in, r.whole)
	return err
}

// finish passes on each line, until that fails.
func (s *sorter) finish(each func(line []byte) error) error {
	if s.runs == nil {
		s.sort()
		for _, i := range s.items {
			if err := each(s.text[i.keyEnd:i.end]); err != nil {
				return err
			}
		}
		return nil
	}
	var open []*run // the first comes last
	advance := func(r *run) error {
		if err := r.next(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		at, _ := slices.BinarySearchFunc(open, r, func(other, r *run) int { return cmp.Or(bytes.Compare(r.key, other.key), r.number-other.number) })
		open = slices.Insert(open, at, r)
		return nil
	}
	err := s.spill()
	for number, f := range s.runs {
		defer func() { _ = f.Close() }() // it has no name any more
		err = cmp.Or(err, advance(&run{in: bufio.NewReaderSize(io.NewSectionReader(f, 0, 1<<62), 1<<16), number: number}))
	}
	for len(open) > 0 && err == nil {
		r := open[len(open)-1]
		open = open[:len(open)-1]
		err = cmp.Or(each(r.whole[len(r.key):]), advance(r))
	}
	return err
}
