package ipfix

// Writer packs records into the messages of one observation domain in one transport session. It puts each template
// before its first record, and keeps the sequence number. It knows templates only by their ids, so an id must keep its
// fields. One goroutine owns a Writer, and calls Flush at the end.
type Writer struct {
	// Now is the export time of messages that are begun from here on.
	Now uint32
	// RepeatTemplates makes each message hold the templates of its records.
	RepeatTemplates bool
	// Checksum, if it is set, is a ChecksumTemplate. Each message then ends in a checksum, unless a single
	// record or template leaves less than ChecksumRoom of MaxMessage.
	Checksum *Template

	emit      func(message []byte)
	maxSize   int
	header    Header // of the open message, or of the next
	buf       []byte // the open message, or empty
	records   uint32 // the data records in the open message
	setOffset int    // of the open set in buf
	setID     uint16 // of the open set, or 0 if none is open

	announced [1 << 16 / 64]uint64 // a bit for each template id, set if the template need not be sent
	scratch   []byte               // for encoding a template
}

// NewWriter returns a Writer that calls emit with each message, which is valid
// until emit returns. A message is longer than maxSize only if one record is.
func NewWriter(domain uint32, maxSize int, emit func(message []byte)) *Writer {
	return &Writer{emit: emit, maxSize: maxSize, header: Header{Domain: domain}}
}

// MaxRecord is the longest record that fits in a message.
const MaxRecord = MaxMessage - HeaderLength - SetHeaderLength

// Write adds a data record of up to MaxRecord bytes, after its template if that has not been sent. It may emit a
// message.
func (w *Writer) Write(t *Template, record []byte) {
	if w.setID != t.ID || len(record) > w.room() {
		need := SetHeaderLength + len(record)
		if !w.isAnnounced(t) { // keep the template and its first record in one message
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

// Spare returns an empty slice at the end of the open set. Records of t that are appended within its capacity join the
// set without a copy, once Extend is called. The capacity is 0 if no set of t is open or the message is full; the
// caller then uses Write.
func (w *Writer) Spare(t *Template) []byte {
	if w.setID != t.ID {
		return nil
	}
	end := len(w.buf)
	return w.buf[end:end:min(end+max(w.room(), 0), cap(w.buf))]
}

// Extend adds the records that were built in the slice from Spare, which take size bytes together. No other method may
// be called in between.
func (w *Writer) Extend(size, records int) {
	w.buf = w.buf[:len(w.buf)+size]
	w.records += uint32(records)
}

// Announce adds a template record, unless a template with that id has been sent.
func (w *Writer) Announce(t *Template) {
	if w.isAnnounced(t) {
		return
	}
	w.scratch = t.Append(w.scratch[:0])
	w.makeRoom(t.SetID(), len(w.scratch))
	w.buf = append(w.buf, w.scratch...)
	w.announced[t.ID/64] |= 1 << (t.ID % 64)
}

func (w *Writer) isAnnounced(t *Template) bool { return w.announced[t.ID/64]>>(t.ID%64)&1 != 0 }

// room returns how many more bytes the open message can take. It is negative after an oversized record.
func (w *Writer) room() int {
	if w.Checksum != nil {
		return w.maxSize - len(w.buf) - ChecksumRoom
	}
	return w.maxSize - len(w.buf)
}

// makeRoom ensures that a set with the given id is open and has room for n bytes, by beginning a new set or message if
// need be.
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
	w.setOffset, w.setID = len(w.buf), setID
	w.buf = be.AppendUint32(w.buf, uint32(setID)<<16)
}

// closeSet writes the length of the open set into its header, if a set is open.
func (w *Writer) closeSet() {
	if w.setID != 0 {
		be.PutUint16(w.buf[w.setOffset+2:], uint16(len(w.buf)-w.setOffset))
		w.setID = 0
	}
}

// Len returns the length of the open message, or 0.
func (w *Writer) Len() int { return len(w.buf) }

// OpenSince returns the export time of the open message, or of the last one if none is open.
func (w *Writer) OpenSince() uint32 { return w.header.ExportTime }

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
	if w.Checksum != nil && len(w.buf)+ChecksumRoom <= MaxMessage {
		w.buf = AppendChecksum(w.buf, w.Checksum)
		w.records++
	}
	if w.RepeatTemplates {
		clear(w.announced[:])
	}
	w.emit(w.buf)
	w.header.Sequence += w.records
	w.buf = w.buf[:0]
	w.records = 0
}

// forget has t's id announced again before its next use. If withdraw is set, it writes a withdrawal of t now.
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
