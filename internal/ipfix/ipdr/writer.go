package ipdr

import (
	"io"
	"math"
)

// Writer writes a document. One goroutine owns it, and its errors stick.
type Writer struct {
	out     io.Writer
	ids     map[string]uint32 // of the descriptors so far, by their encoding
	cached  int               // bytes in ids
	lastID  uint32
	records int64
	buf     []byte
	err     error
}

func appendCounted[T string | []byte](b []byte, s T) []byte {
	return append(be.AppendUint32(b, uint32(len(s))), s...)
}

// NewWriter writes the header.
func NewWriter(out io.Writer, h *Header) *Writer {
	b := be.AppendUint64(appendCounted(be.AppendUint32(nil, version), h.Recorder), uint64(h.Start))
	b = be.AppendUint32(appendCounted(b, h.Namespace), uint32(len(h.Others)))
	for _, other := range h.Others {
		b = appendCounted(appendCounted(b, other[0]), other[1])
	}
	b = be.AppendUint32(b, uint32(len(h.Services)))
	for _, service := range h.Services {
		b = appendCounted(b, service)
	}
	w := &Writer{out: out}
	w.write(be.AppendUint32(appendCounted(b, h.ID), indefinite))
	return w
}

func (w *Writer) write(b []byte) {
	if w.err == nil {
		_, w.err = w.out.Write(b)
	}
}

// maxItems is the greatest count that arrays are declared with.
const maxItems = 0xffff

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

// AppendValue appends v, a value of a (5.2.6).
func AppendValue(b []byte, a Attribute, v Value) []byte {
	switch {
	case a.Type&Array != 0:
		b, a.Type = be.AppendUint32(b, uint32(len(v.Items))), a.Type&^Array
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

// Write adds a record, after its descriptor if that is new.
func (w *Writer) Write(d *Descriptor, values []Value) error {
	w.buf = appendAttributes(be.AppendUint32(appendCounted(w.buf[:0], d.TypeName), uint32(len(d.Attributes))), d.Attributes)
	id, known := w.ids[string(w.buf)]
	if !known {
		if w.ids == nil || w.cached > maxDescriptors/4 {
			w.ids, w.cached = map[string]uint32{}, 0
		}
		w.lastID++
		id, w.ids[string(w.buf)], w.cached = w.lastID, w.lastID, w.cached+len(w.buf)
		w.write(append(be.AppendUint64(nil, elementDescriptor<<32|uint64(id)), w.buf...))
	}
	w.buf = be.AppendUint32(be.AppendUint64(w.buf[:0], elementRecord<<32|uint64(id)), indefinite)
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
	w.write(be.AppendUint64(be.AppendUint64(nil, elementEnd<<32|uint64(count)), uint64(at)))
	return w.err
}
