package ipdr

import (
	"io"
	"math"
)

// Writer writes one document, which End completes. One goroutine owns it. After a write error it writes nothing
// more, and every later call returns that error.
type Writer struct {
	out     io.Writer
	ids     map[string]uint32 // the ids of the descriptors written so far, by their encoding
	cached  int               // bytes in the keys of ids
	lastID  uint32
	records int64
	buf     []byte
	err     error
}

// appendCounted appends s after its length, without padding.
func appendCounted[T string | []byte](b []byte, s T) []byte {
	return append(be.AppendUint32(b, uint32(len(s))), s...)
}

// NewWriter starts a document by writing its header to out. Write or End reports any error.
func NewWriter(out io.Writer, h *Header) *Writer {
	b := be.AppendUint32(nil, version)
	b = appendCounted(b, h.Recorder)
	b = be.AppendUint64(b, uint64(h.Start))
	b = appendCounted(b, h.Namespace)
	b = be.AppendUint32(b, uint32(len(h.Others)))
	for _, other := range h.Others {
		b = appendCounted(appendCounted(b, other[0]), other[1])
	}
	b = be.AppendUint32(b, uint32(len(h.Services)))
	for _, service := range h.Services {
		b = appendCounted(b, service)
	}
	b = appendCounted(b, h.ID)
	b = be.AppendUint32(b, indefinite) // the number of stream elements
	w := &Writer{out: out}
	w.write(b)
	return w
}

func (w *Writer) write(b []byte) {
	if w.err == nil {
		_, w.err = w.out.Write(b)
	}
}

// maxItems is the maximum count with which every array is declared.
const maxItems = 0xffff

// appendAttributes appends the declarations of attributes, without their number.
func appendAttributes(b []byte, attributes []Attribute) []byte {
	for _, a := range attributes {
		b = be.AppendUint32(appendCounted(b, a.Name), uint32(a.Type))
		if a.Type&Structure != 0 {
			b = be.AppendUint32(b, uint32(len(a.Members)))
		}
		if a.Type&Array != 0 {
			b = be.AppendUint32(b, maxItems)
		}
		b = appendAttributes(b, a.Members)
	}
	return b
}

// AppendValue appends the encoding of v, which is a value of the attribute a (5.2.6).
func AppendValue(b []byte, a Attribute, v Value) []byte {
	switch {
	case a.Type&Array != 0:
		b = be.AppendUint32(b, uint32(len(v.Items)))
		a.Type &^= Array
		for _, item := range v.Items {
			b = AppendValue(b, a, item)
		}
	case a.Type == Structure:
		for i, member := range a.Members {
			b = AppendValue(b, member, v.Items[i])
		}
	case sizes[a.Type.basic()] == variable:
		return appendCounted(b, v.Data)
	}
	return append(b, v.Data...)
}

// appendElement starts a stream element: its kind, and the number that follows it.
func appendElement(b []byte, kind, n uint32) []byte {
	return be.AppendUint64(b, uint64(kind)<<32|uint64(n))
}

// declare returns the id of a descriptor, after writing the descriptor if it is new.
func (w *Writer) declare(d *Descriptor) uint32 {
	w.buf = appendCounted(w.buf[:0], d.TypeName)
	w.buf = be.AppendUint32(w.buf, uint32(len(d.Attributes)))
	w.buf = appendAttributes(w.buf, d.Attributes)
	if id, known := w.ids[string(w.buf)]; known {
		return id
	}
	// Forget the descriptors well before Reader would. Those that are still needed get new ids.
	if w.ids == nil || w.cached > maxDescriptors/4 {
		w.ids, w.cached = map[string]uint32{}, 0
	}
	w.lastID++
	w.ids[string(w.buf)] = w.lastID
	w.cached += len(w.buf)
	w.write(append(appendElement(nil, elementDescriptor, w.lastID), w.buf...))
	return w.lastID
}

// Write adds a record, after its descriptor if that is new.
func (w *Writer) Write(d *Descriptor, values []Value) error {
	id := w.declare(d)
	w.buf = appendElement(w.buf[:0], elementRecord, id)
	w.buf = be.AppendUint32(w.buf, indefinite) // the record's length
	w.buf = AppendValue(w.buf, Attribute{Type: Structure, Members: d.Attributes}, Value{Items: values})
	w.write(w.buf)
	w.records++
	return w.err
}

// End writes the document end, with its time in milliseconds since 1970.
func (w *Writer) End(at int64) error {
	count := uint32(w.records)
	if w.records > math.MaxInt32 {
		count = indefinite
	}
	w.write(be.AppendUint64(appendElement(nil, elementEnd, count), uint64(at)))
	return w.err
}
