package filereader

import "io"

// window lets a parser look ahead in a stream, in a buffer of limited size.
type window struct {
	in     io.Reader
	size   int
	buf    []byte
	data   []byte // read, but not consumed
	offset int64  // of data in the stream
	err    error  // what follows data
	// beforeMove, if it is set, precedes the reuse of consumed bytes.
	beforeMove func()
}

// firstBuffer is enough for a small file, or the start of a large one.
const firstBuffer = 4 << 10

// newWindow can look size bytes ahead. Its buffer grows as it fills.
func newWindow(in io.Reader, size int) *window { return &window{in: in, size: size} }

// ahead returns at least n bytes, or all that are left. They stay valid until
// the next call.
func (w *window) ahead(n int) []byte {
	for len(w.data) < n && w.err == nil {
		if len(w.data) == cap(w.data) {
			if w.beforeMove != nil {
				w.beforeMove()
			}
			if len(w.buf) < 2*w.size {
				w.buf = make([]byte, min(max(4*len(w.buf), firstBuffer), 2*w.size))
			}
			w.data = w.buf[:copy(w.buf, w.data)]
		}
		var got int
		got, w.err = w.in.Read(w.data[len(w.data):cap(w.data)])
		w.data = w.data[:len(w.data)+got]
	}
	return w.data
}

func (w *window) consume(n int) { w.data, w.offset = w.data[n:], w.offset+int64(n) }

func (w *window) Read(b []byte) (int, error) {
	n := copy(b, w.ahead(1))
	w.consume(n)
	if n == 0 && len(b) > 0 {
		return 0, w.err
	}
	return n, nil
}

// ReadByte keeps a decompressor from reading past its own data.
func (w *window) ReadByte() (byte, error) {
	b := w.ahead(1)
	if len(b) == 0 {
		return 0, w.err
	}
	w.consume(1)
	return b[0], nil
}
