package ipfix

// Writer packs records into the messages of one observation domain in one
// transport session. It puts each template before its first record, and keeps
// the sequence number. One goroutine owns it.
type Writer struct {
	// Now is the export time of messages that are begun from here on.
	Now uint32
	// RepeatTemplates makes each message hold the templates of its records.
	RepeatTemplates bool
	// Checksum, if it is set, is the template of a checksum in each message.
	Checksum *Template

	emit    func(message []byte)
	maxSize int
	header  Header
	buf     []byte // the open message, or empty
	records uint32 // data records in it
	set     int    // offset of its last set
	setID   uint16 // that set's id, or 0

	announced [1 << 16 / 64]uint64 // a bit for each template id
	scratch   []byte
}

// NewWriter returns a Writer that calls emit with each message, which is valid
// until emit returns. A message is longer than maxSize only if one record is.
func NewWriter(domain uint32, maxSize int, emit func(message []byte)) *Writer {
	return &Writer{emit: emit, maxSize: maxSize, header: Header{Domain: domain}}
}

// MaxRecord is the longest record that fits in a message.
const MaxRecord = MaxMessage - HeaderLength - SetHeaderLength

// Write adds a data record of up to MaxRecord bytes.
func (w *Writer) Write(t *Template, record []byte) {
	if w.setID != t.ID || len(record) > w.room() {
		need := SetHeaderLength + len(record)
		if !w.has(t) { // keep the two together
			need += t.maxSetLength()
		}
		if need > w.room() {
			w.Flush()
		}
		w.Announce(t)
		w.makeRoom(t.ID, len(record))
	}
	w.buf = append(w.buf, record...)
	w.records++
}

// Spare returns an empty slice whose capacity records of t can be built in, to join the
// open set without a copy. Extend then adds them. The capacity may be 0.
func (w *Writer) Spare(t *Template) []byte {
	if w.setID != t.ID {
		return nil
	}
	return w.buf[len(w.buf):len(w.buf):min(len(w.buf)+max(w.room(), 0), cap(w.buf))]
}

// Extend adds the records that were built in Spare, which take size bytes together.
func (w *Writer) Extend(size, records int) {
	w.buf = w.buf[:len(w.buf)+size]
	w.records += uint32(records)
}

// Announce adds a template record, unless the session has that template.
func (w *Writer) Announce(t *Template) {
	if w.has(t) {
		return
	}
	w.scratch = t.Append(w.scratch[:0])
	w.makeRoom(t.SetID(), len(w.scratch))
	w.buf = append(w.buf, w.scratch...)
	w.announced[t.ID/64] |= 1 << (t.ID % 64)
}

func (w *Writer) has(t *Template) bool { return w.announced[t.ID/64]>>(t.ID%64)&1 != 0 }

// room returns how much more the open message can take.
func (w *Writer) room() int {
	if w.Checksum != nil {
		return w.maxSize - len(w.buf) - ChecksumRoom
	}
	return w.maxSize - len(w.buf)
}

// makeRoom sees to it that n bytes can be appended to a set with the given id.
func (w *Writer) makeRoom(setID uint16, n int) {
	if w.setID == setID && n <= w.room() {
		return
	}
	if SetHeaderLength+n > w.room() {
		w.Flush()
	}
	if len(w.buf) == 0 {
		w.header.ExportTime = w.Now
		w.buf = append(w.buf, make([]byte, HeaderLength)...)
	}
	w.closeSet()
	w.set, w.setID = len(w.buf), setID
	w.buf = be.AppendUint32(w.buf, uint32(setID)<<16)
}

func (w *Writer) closeSet() {
	if w.setID != 0 {
		be.PutUint16(w.buf[w.set+2:], uint16(len(w.buf)-w.set))
		w.setID = 0
	}
}

// Len returns the length of the open message, or 0.
func (w *Writer) Len() int { return len(w.buf) }

// SetSequence sets the sequence number of the next message.
func (w *Writer) SetSequence(n uint32) { w.header.Sequence = n }

// Flush emits the open message, if there is one.
func (w *Writer) Flush() {
	if len(w.buf) == 0 {
		return
	}
	w.closeSet()
	w.header.Length = len(w.buf)
	w.header.Put(w.buf)
	if w.Checksum != nil {
		w.buf = AppendChecksum(w.buf, w.Checksum)
		w.records++
	}
	if w.RepeatTemplates {
		clear(w.announced[:])
	}
	w.emit(w.buf)
	w.header.Sequence += w.records
	w.buf, w.records = w.buf[:0], 0
}

// forget has a template sent again before its next use, after a withdrawal if
// that is asked for.
func (w *Writer) forget(t *Template, withdraw bool) {
	if withdraw {
		w.makeRoom(t.SetID(), 4)
		w.buf = be.AppendUint32(w.buf, uint32(t.ID)<<16)
		w.closeSet()
	}
	w.announced[t.ID/64] &^= 1 << (t.ID % 64)
}

// ForgetTemplates flushes, and has each template sent again before its next use.
func (w *Writer) ForgetTemplates() {
	w.Flush()
	clear(w.announced[:])
}
