package ipdr

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
)

// Limits of the reader.
const (
	maxElement     = 1 << 20  // bytes of the header, a descriptor or a record
	maxValues      = 1 << 17  // in one of them
	maxDescriptors = 16 << 20 // bytes of all in force
	maxDepth       = 100
)

// Error is a fault after which a document cannot be read on: records carry no
// length to skip them by.
type Error struct {
	Offset int64
	Cause  error
	// Wide says that the document has attributes that Reader.Wide would change.
	Wide bool
}

func (e *Error) Error() string {
	if e.Wide {
		return fmt.Sprintf("at byte %d: %v (if the IPDR.org library wrote it, give --ipdr-wide)", e.Offset, e.Cause)
	}
	return fmt.Sprintf("at byte %d: %v", e.Offset, e.Cause)
}

// Reader reads a document. One goroutine owns it.
type Reader struct {
	// Wide reads unsignedByte and unsignedShort as unsignedInt, which is how the
	// IPDR.org C library writes them.
	Wide   bool
	Header Header

	in            *bufio.Reader
	offset, start int64 // start is that of the current element
	values        int   // in it
	err           error
	narrow        bool
	descriptors   map[uint32]*Descriptor
	declared      int64
}

func (r *Reader) fail(err error) {
	if r.err == nil {
		r.err = &Error{Offset: r.start, Cause: err, Wide: r.narrow}
	}
}

// take returns n bytes, or nil after any error.
func (r *Reader) take(n uint32) []byte {
	if r.offset-r.start+int64(n) > maxElement {
		r.fail(fmt.Errorf("a length of %d takes an element past the limit of %d bytes", n, maxElement))
	}
	if r.err != nil {
		return nil
	}
	b := make([]byte, n)
	if _, err := io.ReadFull(r.in, b); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		r.fail(errors.New("the document is cut short"))
	} else if err != nil {
		r.fail(err)
	}
	r.offset += int64(n)
	return b
}

func (r *Reader) u32() uint32 {
	if b := r.take(4); r.err == nil {
		return be.Uint32(b)
	}
	return 0
}

func (r *Reader) i64() int64   { return int64(r.u32())<<32 | int64(r.u32()) }
func (r *Reader) text() string { return string(r.take(r.u32())) }

// repeat calls f n times, within the limits.
func (r *Reader) repeat(n uint32, f func()) {
	for ; n > 0 && r.err == nil; n-- {
		r.values++
		if r.values > maxValues {
			r.fail(fmt.Errorf("an element has more than %d values", maxValues))
		}
		f()
	}
}

// Read passes on each record. It stops at the first error that each returns.
func (r *Reader) Read(in io.Reader, each func(offset int64, d *Descriptor, values []Value) error) error {
	r.in, r.descriptors = bufio.NewReader(in), map[uint32]*Descriptor{}
	r.header()
	for records := uint32(0); r.err == nil; {
		r.start, r.values = r.offset, 0
		switch kind := r.u32(); kind {
		case elementDescriptor:
			r.descriptor()
		case elementRecord:
			if d, values := r.record(); r.err == nil {
				r.err, records = each(r.start, d, values), records+1
			}
		case elementEnd:
			if count, _ := r.u32(), r.i64(); count != records && count != indefinite {
				r.fail(fmt.Errorf("the document end counts %d records, and there are %d", count, records))
			}
			if _, err := r.in.Peek(1); err != nil || r.err != nil {
				return r.err
			}
			r.start, records = r.offset, 0
			r.header() // another document follows
		default:
			r.fail(fmt.Errorf("%d is no kind of stream element", kind))
		}
	}
	return r.err
}

func (r *Reader) header() {
	if v := r.u32(); v != version {
		r.fail(fmt.Errorf("the version is %d, and only %d can be read", v, version))
	}
	h := &r.Header
	*h = Header{Recorder: r.text(), Start: r.i64(), Namespace: r.text()}
	r.repeat(r.u32(), func() { h.Others = append(h.Others, [2]string{r.text(), r.text()}) })
	r.repeat(r.u32(), func() { h.Services = append(h.Services, r.text()) })
	h.ID = r.take(r.u32())
	r.u32() // the number of elements, which the document end makes needless
}

func (r *Reader) descriptor() {
	id, d := r.u32(), &Descriptor{TypeName: r.text()}
	d.Attributes = r.attributes(r.u32(), 0)
	// Our writer forgets its descriptors well before this, and never uses them again.
	r.declared += r.offset - r.start
	if r.declared > maxDescriptors {
		ids := slices.Sorted(maps.Keys(r.descriptors))
		for _, old := range ids[:len(ids)/2] {
			delete(r.descriptors, old)
		}
		r.declared /= 2
	}
	r.descriptors[id] = d
}

func (r *Reader) attributes(n uint32, depth int) (attributes []Attribute) {
	if depth > maxDepth {
		r.fail(fmt.Errorf("structures are nested deeper than the limit of %d", maxDepth))
	}
	r.repeat(n, func() {
		a := Attribute{Name: r.text(), Type: Type(r.u32())}
		var members uint32
		switch basic := a.Type.basic(); {
		case a.Type&^Array == Structure:
			members = r.u32()
		case sizes[basic] == 0 || a.Type&^Array > 0xffff:
			r.fail(fmt.Errorf("attribute %.60q has the unknown type %#x", a.Name, uint32(a.Type)))
		case (basic == UnsignedByte || basic == UnsignedShort) && r.Wide:
			a.Type = a.Type&Array | UnsignedInt
		case basic == UnsignedByte || basic == UnsignedShort:
			r.narrow = true
		}
		if a.Type&Array != 0 {
			r.u32() // the greatest count
		}
		a.Members = r.attributes(members, depth+1)
		attributes = append(attributes, a)
	})
	return attributes
}

// record trusts its values only if an element, or the end, follows them.
func (r *Reader) record() (*Descriptor, []Value) {
	id := r.u32()
	d := r.descriptors[id]
	if d == nil {
		r.fail(fmt.Errorf("a record needs descriptor %d, which is not declared", id))
		return nil, nil
	}
	r.u32() // the length, which may be indefinite
	v := r.value(Attribute{Type: Structure, Members: d.Attributes})
	if next, _ := r.in.Peek(4); len(next) == 4 && be.Uint32(next)-1 >= elementEnd {
		r.fail(errors.New("a record does not end where its descriptor says"))
	}
	return d, v.Items
}

func (r *Reader) value(a Attribute) (v Value) {
	switch size := sizes[a.Type.basic()]; {
	case a.Type&Array != 0:
		a.Type &^= Array
		r.repeat(r.u32(), func() { v.Items = append(v.Items, r.value(a)) })
	case a.Type == Structure:
		r.repeat(uint32(len(a.Members)), func() { v.Items = append(v.Items, r.value(a.Members[len(v.Items)])) })
	case size == variable:
		v.Data = r.take(r.u32())
	default:
		v.Data = r.take(uint32(size))
	}
	return v
}
