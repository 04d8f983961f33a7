package filereader

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
)

// The errors that callers tell apart. ErrNotIPFIX is returned by Read; the others are causes of a Damage.
var (
	ErrNotIPFIX = errors.New("not an IPFIX file")
	ErrCut      = errors.New("the file ends in the middle of a message")
	ErrChecksum = errors.New("the message's checksum is wrong or missing")
)

// Damage is a part of a file that could not be read.
type Damage struct {
	Offset  int64 // in the decompressed file
	Skipped int64 // bytes; 0 if the messages are whole and only the content is at fault
	Cause   error
}

func (d *Damage) Error() string {
	if d.Skipped == 0 {
		return fmt.Sprintf("at byte %d: %v", d.Offset, d.Cause)
	}
	return fmt.Sprintf("at byte %d: %v; skipped %d bytes", d.Offset, d.Cause, d.Skipped)
}

func (d *Damage) Unwrap() error { return d.Cause }

// Reader is an IPFIX File Reader (RFC 5655, 7.1) for one file. It reports and skips what
// is damaged, and goes on with the next message. The zero value is ready for use, and each
// callback may be nil. One goroutine owns it.
//
// Read and ReadFile go through the whole file. Begin, Next and Err do the same step by step.
type Reader struct {
	// OnRecord gets each record, which is valid only during the call.
	OnRecord func(*ipfix.Record)
	// OnMessage gets each whole message after its records. The bytes are valid only during the call.
	OnMessage func(message []byte)
	// OnDamage gets each part that is skipped or cannot be decoded. It may keep the Damage.
	OnDamage func(*Damage)
	// OptionsOnly skips flow records without decoding them.
	OptionsOnly bool
	// WholeOnly leaves out the records of a message that is cut short.
	WholeOnly bool

	// Head is the first head, and Tail the last tail, that has been read so far, or nil.
	Head *manifest.Head
	Tail *manifest.Tail
	// Format is the highest format of any head or tail so far. It may be later than manifest.Format.
	Format int
	// Session decodes the messages. Begin sets its OnRecord, OnProblem and OptionsOnly.
	Session ipfix.Session

	in          *lookahead
	stopped     error // why reading has ended; io.EOF at the end of the input
	hasOptions  bool  // the message at the front may have an options template
	sets        setWalker
	wastedBytes int64 // of all messages that proved broken
}

var errSets = errors.New("a message's sets don't fill it")

// isOverBudget reports whether broken messages overlap so much that a close look at each
// would take time out of all proportion. The Reader then recovers no records from them.
func (r *Reader) isOverBudget() bool { return r.wastedBytes > 16*r.in.offset+(4<<20) }

// Stop ends the reading after the current message. Read and Err return err, or nil if it is io.EOF.
func (r *Reader) Stop(err error) { r.stopped = err }

// Open opens a file for reading; "-" is standard input. An error has only the cause, without the path.
func Open(path string) (*os.File, error) {
	if path == "-" {
		return os.Stdin, nil
	}
	f, err := os.Open(path)
	return f, osfile.Cause(err)
}

// ReadFile reads the regular file at path.
func (r *Reader) ReadFile(disk osfile.Disk, path string) error {
	if err := osfile.With(disk, path, func(f osfile.File) error { return r.Read(f) }); err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	return nil
}

// ReadHead returns the head in a file's first message, or nil. It does not check the
// signature, so the head may be forged.
func ReadHead(disk osfile.Disk, path string) (*manifest.Head, error) {
	var r Reader
	r.OnMessage = func([]byte) { r.Stop(io.EOF) }
	err := r.ReadFile(disk, path)
	return r.Head, err
}

// Read passes everything readable in a file, compressed or not, to the callbacks. It fails
// only if the input does, if that is not IPFIX at all (ErrNotIPFIX), or if Stop was called.
func (r *Reader) Read(in io.Reader) error {
	return r.ReadContent(Decompress(in))
}

// ReadContent is Read for what Decompress returned.
func (r *Reader) ReadContent(content io.Reader) error {
	r.Begin(content)
	for r.stopped == nil {
		r.Next()
	}
	return r.Err()
}

// Begin prepares for calls of Next on what Decompress returned.
func (r *Reader) Begin(content io.Reader) {
	r.in = newLookahead(content, 2*ipfix.MaxMessage)
	r.Session.OnRecord = r.handleRecord
	r.Session.OptionsOnly = r.OptionsOnly
	r.Session.OnProblem = func(err error) { r.report(r.in.offset, 0, err) }
}

// Next reads one message, or skips one damaged part. It returns false once the reading
// has ended; Err then says why.
func (r *Reader) Next() bool {
	if r.stopped != nil {
		return false
	}
	if len(r.in.peek(ipfix.HeaderLength)) > 0 {
		r.readMessage()
	} else if g, ok := errors.AsType[damagedBlock](r.in.err); ok {
		r.report(r.in.offset, g.to-g.from, g)
		r.in.err = nil
	} else {
		r.stopped = r.in.err
		r.Session.End()
	}
	return true
}

// Lend makes the Reader go on in the caller's buffer, which must hold at least four
// times ipfix.MaxMessage. The sets that the Reader passes on from now on stay valid in
// that buffer until the Reader calls beforeReuse.
func (r *Reader) Lend(buffer []byte, beforeReuse func()) {
	r.in.buf = buffer
	r.in.data = buffer[:copy(buffer, r.in.data)]
	r.in.beforeReuse = beforeReuse
}

// Offset returns where the current message starts, in the decompressed file.
func (r *Reader) Offset() int64 { return r.in.offset }

// Err returns why the reading has ended, or nil if it has reached the end of the input.
func (r *Reader) Err() error {
	if errors.Is(r.stopped, io.EOF) {
		return nil
	}
	return r.stopped
}

// handleRecord notes a head or a tail, and passes every record on.
func (r *Reader) handleRecord(record *ipfix.Record) {
	if note := manifest.From(record); note != nil {
		r.Head = cmp.Or(r.Head, note.Head)
		r.Tail = cmp.Or(note.Tail, r.Tail)
		r.Format = max(r.Format, note.Format)
		if note.Head != nil {
			r.Session.Exporter = note.Head.Exporter()
		}
	}
	if r.OnRecord != nil {
		r.OnRecord(record)
	}
}

func (r *Reader) report(offset, skipped int64, cause error) {
	if r.OnDamage != nil {
		r.OnDamage(&Damage{offset, skipped, cause})
	}
}

// needsChecksums reports whether the head has promised a checksum in every message.
func (r *Reader) needsChecksums() bool { return r.Head != nil && r.Head.Checksums }

// readMessage reads one message, or skips to the next.
func (r *Reader) readMessage() {
	message, err := r.peekMessage(r.isOverBudget())
	decode := r.Session.Decode
	var mayHaveChecksum bool
	if err == nil {
		mayHaveChecksum = r.hasOptions || r.Session.HasChecksums() || r.needsChecksums()
	} else {
		mayHaveChecksum = message != nil && !errors.Is(err, ErrCut) && !r.isOverBudget()
	}
	if mayHaveChecksum {
		switch present, right := r.Session.Checksum(message); {
		case right && err != nil: // the sets are malformed, but as their writer wrote them
			decode = func(m []byte) { r.Session.DecodeCut(m) }
			err = nil
		case !right && (present || r.needsChecksums()):
			err = ErrChecksum
		}
	}
	if err != nil {
		r.resynchronise(message, err)
		return
	}
	decode(message)
	if r.OnMessage != nil {
		r.OnMessage(message)
	}
	r.in.consume(len(message))
}

// versionBytes are the first two bytes of every message.
var versionBytes = []byte{0, ipfix.Version}

// peekMessage returns the message at the front without consuming it, as far as its header
// claims and the input goes. It fails unless the sets fill the message exactly; the result
// is nil only if there is no valid header. With useWalker the sets are checked by r.sets,
// which is quick for overlapping candidates, but tells neither the cause nor hasOptions.
func (r *Reader) peekMessage(useWalker bool) ([]byte, error) {
	b := r.in.peek(ipfix.HeaderLength)
	if len(b) < ipfix.HeaderLength && bytes.HasPrefix(versionBytes, b[:min(2, len(b))]) {
		return b, ErrCut
	}
	h, err := ipfix.ParseHeader(b)
	if err != nil {
		return nil, err
	}
	b = r.in.peek(h.Length)
	if len(b) < h.Length {
		return b, ErrCut
	}
	r.hasOptions = true
	if !useWalker {
		r.hasOptions, err = ipfix.ScanSets(b[:h.Length])
		return b[:h.Length], err
	}
	if !r.sets.fills(b[:h.Length], r.in.offset) {
		return b[:h.Length], errSets
	}
	return b[:h.Length], nil
}
