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

const (
	// defaultSortMemory is how many bytes are sorted in memory. Beyond it, sorted runs go to temporary files.
	defaultSortMemory = 96 << 20
	// SortHeapLimit is the limit for the Go runtime that keeps a sorting process under 256 MB. Besides the sorter, it
	// has room for the workers' batches and for garbage. The rest is for the program's code.
	SortHeapLimit = 200 << 20
	// smallSort is the size up to which the sorter's text grows step by step. It then gets its full size at once,
	// since a slice that grows needs its memory twice.
	smallSort = 4 << 20
)

// sorter is a stable external merge sort of lines by their keys. Only appendKey may be called from several
// goroutines.
type sorter struct {
	limit      int // how many of the first lines are wanted; 0 for all
	descending bool
	memory     int // in bytes
	// cutoff is nil until the first trim. After that, a line whose key is not below it cannot be among the
	// wanted ones. It is replaced and never changed in place, so workers may keep a reference.
	cutoff []byte

	text  []byte // the keys and lines in memory, in order of arrival
	items []item
	runs  []*os.File // unlinked temporary files, each of them sorted
}

// item locates a key, and the line that follows it, in sorter.text.
type item struct{ start, keyEnd, end uint32 }

const itemSize = 12 // bytes

// appendKey appends a key for v that sorts bytewise in the wanted order. A record without the field comes last in
// either direction.
func (s *sorter) appendKey(b []byte, v field.Value) []byte {
	if len(v) == 0 {
		return append(b, 1)
	}
	start := len(b) + 1
	b = v.AppendOrder(append(b, 0))
	b = append(b, 0) // the terminator keeps a prefix and a longer value in order when the bits are inverted
	for i := start; s.descending && i < len(b); i++ {
		b[i] = ^b[i]
	}
	return b
}

// maxText and maxItems divide the memory.
func (s *sorter) maxText() int  { return s.memory - itemSize*s.maxItems() }
func (s *sorter) maxItems() int { return s.memory / 8 / itemSize }

func (s *sorter) key(i item) []byte { return s.text[i.start:i.keyEnd] }

// add copies a line and its key. When the memory is full, it spills a run.
func (s *sorter) add(key, line []byte) error {
	s.put(key, line)
	isFull := len(s.text) > s.maxText() || len(s.items) >= s.maxItems()
	if s.limit > 0 && len(s.items) > s.limit && (isFull || len(s.items) > 2*s.limit+1024) {
		s.trim()
		isFull = len(s.text) > s.maxText()/2 || len(s.items) > s.maxItems()/2
	}
	if !isFull {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("sort with temporary files in %s (set TMPDIR, or give -n): %w", os.TempDir(), err)
	}
	return nil
}

// trim drops all but the first limit lines in memory, and sets the cutoff to the last key that stays.
func (s *sorter) trim() {
	s.sort()
	text, kept := s.text, s.items[:s.limit]
	s.cutoff = bytes.Clone(s.key(kept[s.limit-1]))
	// In the order of arrival, each line moves towards the start, so no second buffer is needed.
	slices.SortFunc(kept, func(a, b item) int { return cmp.Compare(a.start, b.start) })
	s.text, s.items = text[:0], kept[:0]
	for _, i := range kept {
		s.put(text[i.start:i.keyEnd], text[i.keyEnd:i.end])
	}
}

func (s *sorter) put(key, line []byte) {
	start := len(s.text)
	if start > smallSort && cap(s.text) < s.maxText() {
		const lastLineRoom = 1 << 20
		s.text = append(make([]byte, 0, s.maxText()+lastLineRoom), s.text...)
		s.items = append(make([]item, 0, s.maxItems()), s.items...)
	}
	s.text = append(append(s.text, key...), line...)
	s.items = append(s.items, item{uint32(start), uint32(start + len(key)), uint32(len(s.text))})
}

// sort orders the items in memory. Equal keys stay in order of arrival.
func (s *sorter) sort() {
	slices.SortFunc(s.items, func(a, b item) int {
		if order := bytes.Compare(s.key(a), s.key(b)); order != 0 {
			return order
		}
		return cmp.Compare(a.start, b.start)
	})
}

// spill sorts the lines in memory and moves them to a new run. Each is stored as the length of its key, the length
// of key and line together (4 bytes each), the key and the line. The file is unlinked at once, so it cannot be left
// behind.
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
		lengths := uint64(i.keyEnd-i.start)<<32 | uint64(i.end-i.start)
		_, _ = out.Write(binary.BigEndian.AppendUint64(out.AvailableBuffer(), lengths))
		_, _ = out.Write(s.text[i.start:i.end]) // Flush reports any error
	}
	s.text, s.items = s.text[:0], s.items[:0]
	return out.Flush()
}

// run reads back a file that spill has written.
type run struct {
	in     *bufio.Reader
	number int    // in order of writing; it breaks ties, which keeps the sort stable
	whole  []byte // the current key and line
	key    []byte // the start of whole
}

// next reads the next key and line. It returns io.EOF after the last.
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

// finish calls each with every line in sorted order, and stops at the first error. A line is valid only during the
// call.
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
	return s.merge(each)
}

// merge spills the lines that are still in memory, merges all runs into each, and closes their files.
func (s *sorter) merge(each func(line []byte) error) error {
	var open []*run // the unfinished runs, in descending order of their current lines
	advance := func(r *run) error {
		if err := r.next(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		at, _ := slices.BinarySearchFunc(open, r, func(other, r *run) int {
			return cmp.Or(bytes.Compare(r.key, other.key), r.number-other.number)
		})
		open = slices.Insert(open, at, r)
		return nil
	}
	err := s.spill()
	s.text, s.items = nil, nil // the runs' buffers take their place
	bufferSize := min(max(s.memory/len(s.runs), 1<<10), 1<<16)
	for number, f := range s.runs {
		defer func() { _ = f.Close() }() // the file is unlinked, so closing it loses nothing
		fromStart := io.NewSectionReader(f, 0, 1<<62)
		err = cmp.Or(err, advance(&run{in: bufio.NewReaderSize(fromStart, bufferSize), number: number}))
	}
	for len(open) > 0 && err == nil {
		r := open[len(open)-1]
		open = open[:len(open)-1]
		err = cmp.Or(each(r.whole[len(r.key):]), advance(r))
	}
	return err
}
