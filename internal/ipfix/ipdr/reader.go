package ipdr

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
)

// Limits of the reader. An element is a stream element: a descriptor or a record, and here also the header.
const (
	maxElement     = 1 << 20  // bytes of one element
	maxValues      = 1 << 17  // values in one element
	maxDescriptors = 16 << 20 // bytes of all descriptors in force
	maxDepth       = 100      // of nested structures
)

// Error is damage that ends the reading of a document: records carry no reliable length by which to skip them.
type Error struct {
	Offset int64 // of the element that is damaged
	Cause  error
	// Wide says that the document has attributes that Reader.Wide would read differently, which may be the cause.
	Wide bool
}

func (e *Error) Error() string {
	if e.Wide {
		return fmt.Sprintf("at byte %d: %v (if the IPDR.org library wrote it, give --ipdr-wide)", e.Offset, e.Cause)
	}
	return fmt.Sprintf("at byte %d: %v", e.Offset, e.Cause)
}

// Reader reads a stream of one or more documents. One goroutine owns it, and uses it for a single Read.
type Reader struct {
	// IsPaused, if it is set, tells whether the input makes its reader wait. A record is then not held back to see
	// what follows it.
	IsPaused func() bool
	// Wide reads unsignedByte and unsignedShort as unsignedInt, which is how the
	// IPDR.org C library writes them.
	Wide bool
	// Header is that of the document that is being read.
	Header Header

	in              *bufio.Reader
	offset          int64 // bytes read so far
	start           int64 // the offset of the current element
	values          int   // read in the current element
	err             error // the first error; after it, reads return zero values
	sawNarrow       bool  // an unsignedByte or unsignedShort was declared, and Wide is not set
	descriptors     map[uint32]*Descriptor
	descriptorBytes int64 // about how many bytes declared them
}

// fail records err, unless there already is an error.
func (r *Reader) fail(err error) {
	if r.err == nil {
		r.err = &Error{Offset: r.start, Cause: err, Wide: r.sawNarrow}
	}
}

// take reads n bytes into a new slice. The caller must check r.err before it trusts the result.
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

// repeat calls f n times, but stops at an error or at maxValues, so that a huge count in the input costs little.
func (r *Reader) repeat(n uint32, f func()) {
	for ; n > 0 && r.err == nil; n-- {
		r.values++
		if r.values > maxValues {
			r.fail(fmt.Errorf("an element has more than %d values", maxValues))
		}
		f()
	}
}

// Read calls each with every record and its offset. It returns the first error from each, or an *Error if the input
// is damaged.
func (r *Reader) Read(in io.Reader, each func(offset int64, d *Descriptor, values []Value) error) error {
	r.in = bufio.NewReader(in)
	r.descriptors = map[uint32]*Descriptor{}
	r.readHeader()
	for records := uint32(0); r.err == nil; {
		r.start, r.values = r.offset, 0
		switch kind := r.u32(); kind {
		case elementDescriptor:
			r.readDescriptor()
		case elementRecord:
			if d, values := r.readRecord(); r.err == nil {
				r.err = each(r.start, d, values)
				records++
			}
		case elementEnd:
			count := r.u32()
			r.i64() // the end time
			if count != records && count != indefinite {
				r.fail(fmt.Errorf("the document end counts %d records, and there are %d", count, records))
			}
			if _, err := r.in.Peek(1); err != nil || r.err != nil {
				return r.err
			}
			r.start = r.offset
			records = 0
			r.readHeader() // another document follows
		default:
			r.fail(fmt.Errorf("a stream element has the unknown kind %d", kind))
		}
	}
	return r.err
}

func (r *Reader) readHeader() {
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

func (r *Reader) readDescriptor() {
	id := r.u32()
	d := &Descriptor{TypeName: r.text()}
	d.Attributes = r.readAttributes(r.u32(), 0)
	// Past the limit, forget the half of the descriptors with the lowest ids. Our writer stops using its old
	// descriptors well before that.
	r.descriptorBytes += r.offset - r.start
	if r.descriptorBytes > maxDescriptors {
		ids := slices.Sorted(maps.Keys(r.descriptors))
		for _, old := range ids[:len(ids)/2] {
			delete(r.descriptors, old)
		}
		r.descriptorBytes /= 2
	}
	r.descriptors[id] = d
}

// readAttributes reads the declarations of n attributes; depth is the number of structures around them.
func (r *Reader) readAttributes(n uint32, depth int) (attributes []Attribute) {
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
			r.sawNarrow = true
		}
		if a.Type&Array != 0 {
			r.u32() // the array's maximum count, which is not enforced
		}
		a.Members = r.readAttributes(members, depth+1)
		attributes = append(attributes, a)
	})
	return attributes
}

// readRecord reads a record. It fails unless another stream element or the end of the input follows, since otherwise
// the values were probably read with the wrong sizes.
func (r *Reader) readRecord() (*Descriptor, []Value) {
	id := r.u32()
	d := r.descriptors[id]
	if d == nil {
		r.fail(fmt.Errorf("a record needs descriptor %d, which is not declared", id))
		return nil, nil
	}
	r.u32() // the length, which may be indefinite
	v := r.readValue(Attribute{Type: Structure, Members: d.Attributes})
	if r.IsPaused != nil && r.in.Buffered() < 4 && r.IsPaused() {
		return d, v.Items
	}
	if next, _ := r.in.Peek(4); len(next) == 4 && !isElementKind(be.Uint32(next)) {
		r.fail(errors.New("a record does not end where its descriptor says"))
	}
	return d, v.Items
}

func isElementKind(kind uint32) bool { return kind >= elementDescriptor && kind <= elementEnd }

func (r *Reader) readValue(a Attribute) (v Value) {
	switch size := sizes[a.Type.basic()]; {
	case a.Type&Array != 0:
		a.Type &^= Array
		r.repeat(r.u32(), func() { v.Items = append(v.Items, r.readValue(a)) })
	case a.Type == Structure:
		r.repeat(uint32(len(a.Members)), func() {
			member := a.Members[len(v.Items)]
			v.Items = append(v.Items, r.readValue(member))
		})
	case size == variable:
		v.Data = r.take(r.u32())
	default:
		v.Data = r.take(uint32(size))
	}
	return v
}
