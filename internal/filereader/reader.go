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

// Some of what can be wrong with a file.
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

// Reader is an IPFIX File Reader (RFC 5655, 7.1) for one file. Each callback
// may be nil.
type Reader struct {
	OnRecord func(*ipfix.Record)
	// OnMessage follows the records of each whole message.
	OnMessage func(message []byte)
	OnDamage  func(*Damage)
	// OptionsOnly passes flow records by without decoding them.
	OptionsOnly bool
	// WholeOnly leaves out the records of a message that is cut short.
	WholeOnly bool

	// What has been read so far.
	Head *manifest.Head
	Tail *manifest.Tail
	// Format is that of the notes, which may be a later one than ours.
	Format  int
	Session ipfix.Session

	in         *window
	stopped    error
	hasOptions bool // the message at the front may have an options template
	chains     setChains
	wasted     int64 // the bytes of all messages that proved broken
}

var errSets = errors.New("a message's sets don't fill it")

// isWary reports whether broken messages overlap so much that a close look at
// each would take time out of all proportion.
func (r *Reader) isWary() bool { return r.wasted > 16*r.in.offset+(4<<20) }

// Stop ends Read after the current message, with the given error.
func (r *Reader) Stop(err error) { r.stopped = err }

// Open opens a file; "-" is standard input.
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

// ReadHead returns what a file's first message says, or nil. Nobody has vouched for it.
func ReadHead(disk osfile.Disk, path string) (*manifest.Head, error) {
	var r Reader
	r.OnMessage = func([]byte) { r.Stop(io.EOF) }
	err := r.ReadFile(disk, path)
	return r.Head, err
}

// Read passes on everything readable. It fails only if the input does, or if
// it is not IPFIX at all.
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

// Begin prepares for Next.
func (r *Reader) Begin(content io.Reader) {
	r.in = newWindow(content, 2*ipfix.MaxMessage)
	r.Session.OnRecord, r.Session.OptionsOnly = r.record, r.OptionsOnly
	r.Session.OnProblem = func(err error) { r.report(r.in.offset, 0, err) }
}

// Next reads a message or skips damage, unless it reports that the reading has ended.
func (r *Reader) Next() bool {
	if r.stopped != nil {
		return false
	}
	if len(r.in.ahead(ipfix.HeaderLength)) > 0 {
		r.step()
	} else if g, ok := errors.AsType[gap](r.in.err); ok {
		r.report(r.in.offset, g.to-g.from, g)
		r.in.err = nil
	} else {
		r.stopped = r.in.err
		r.Session.End()
	}
	return true
}

// Lend has the Reader go on in another buffer, of four longest messages at least.
// Sets that it passes on from now stay valid there until it calls beforeReuse.
func (r *Reader) Lend(buffer []byte, beforeReuse func()) {
	r.in.buf, r.in.data, r.in.beforeMove = buffer, buffer[:copy(buffer, r.in.data)], beforeReuse
}

// Offset returns where the current message starts, in the decompressed file.
func (r *Reader) Offset() int64 { return r.in.offset }

// Err returns why the reading has ended, if not by the end of the input.
func (r *Reader) Err() error {
	if errors.Is(r.stopped, io.EOF) {
		return nil
	}
	return r.stopped
}

func (r *Reader) record(record *ipfix.Record) {
	if note := manifest.From(record); note != nil {
		r.Head, r.Tail, r.Format = cmp.Or(r.Head, note.Head), cmp.Or(note.Tail, r.Tail), max(r.Format, note.Format)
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

func (r *Reader) needsChecksums() bool { return r.Head != nil && r.Head.Checksums }

// step reads one message, or skips to the next.
func (r *Reader) step() {
	message, err := r.frame(r.isWary())
	decode := r.Session.Decode
	isPlain := err == nil && !r.hasOptions && !r.Session.HasChecksums() && !r.needsChecksums()
	if !isPlain && (err == nil || message != nil && !errors.Is(err, ErrCut) && !r.isWary()) {
		switch present, right := r.Session.Checksum(message); {
		case right && err != nil: // it is as it was written
			decode, err = func(m []byte) { r.Session.DecodeCut(m) }, nil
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

var versionBytes = []byte{0, ipfix.Version}

// frame returns the message at the front, as far as its header claims and the
// input goes. It fails unless the sets fill that exactly.
func (r *Reader) frame(quickly bool) ([]byte, error) {
	b := r.in.ahead(ipfix.HeaderLength)
	if len(b) < ipfix.HeaderLength && bytes.HasPrefix(versionBytes, b[:min(2, len(b))]) {
		return b, ErrCut
	}
	h, err := ipfix.ParseHeader(b)
	if err != nil {
		return nil, err
	}
	b = r.in.ahead(h.Length)
	if len(b) < h.Length {
		return b, ErrCut
	}
	r.hasOptions = true
	if !quickly {
		r.hasOptions, err = ipfix.ScanSets(b[:h.Length])
		return b[:h.Length], err
	} else if !r.chains.fill(b[:h.Length], r.in.offset) {
		return b[:h.Length], errSets
	}
	return b[:h.Length], nil
}
