package filereader

import (
	"bytes"
	"errors"
	"io"
	"time"

	"github.com/dsnet/compress/bzip2"
	"github.com/klauspost/compress/gzip"
	"golang.org/x/sys/unix"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
)

// peekSize is how many bytes are read at each end of a file. As a rule, that holds the
// first and the last block of a meter's file.
const peekSize = 8 << 10

// The templates of the records in a meter's last message, as encoded after their ids.
var (
	windowInMillis = encodedTemplate(ipfix.MinFlowStartMilliseconds, ipfix.MaxFlowEndMilliseconds)
	windowInNanos  = encodedTemplate(ipfix.MinFlowStartNanoseconds, ipfix.MaxFlowEndNanoseconds)
	exportTimes    = encodedTemplate(ipfix.MinExportSeconds, ipfix.MaxExportSeconds)
)

// encodedTemplate returns the options template of sessionScope and two more elements, without its id.
func encodedTemplate(first, second ipfix.ElementID) string {
	record := ipfix.NewBuilder(0, 1).Unsigned(ipfix.SessionScope, 0).Unsigned(first, 0).Unsigned(second, 0)
	return string(record.Template.Append(nil)[2:])
}

// Peeker finds the time windows of many files, and reuses its buffers for them. The zero
// value is ready for use. One goroutine owns it.
type Peeker struct {
	first, last [peekSize]byte // the ends of the file, as stored
	content     [peekSize]byte // a decompressed block
	in          bytes.Reader
	gzip        gzip.Reader
	bzip2       bzip2.Reader
}

// Window returns the time window of the flows in the file at path (RFC 5655, 8.1.2),
// reading only the file's two ends. ok is false if the file cannot be read, or has no window
// there that can be true and is known to cover all of it. path must not be a pipe.
func (p *Peeker) Window(path string) (start, end time.Time, ok bool) {
	w, ok := p.times(path)
	return w.start, w.end, ok
}

// Reach is Window, widened to the file's export times where they are near. A flow that ends
// before it starts is put at one of its two times, and a window need not hold either.
func (p *Peeker) Reach(path string) (start, end time.Time, ok bool) {
	w, ok := p.times(path)
	if lead := w.start.Unix() - w.firstExport; lead > 0 && lead <= exportSlack {
		w.start = time.Unix(w.firstExport, 0)
	}
	if lag := w.lastExport - w.end.Unix(); lag > 0 && lag <= exportSlack {
		w.end = time.Unix(w.lastExport, 0)
	}
	return w.start, w.end, ok
}

func (p *Peeker) times(path string) (w fileTimes, ok bool) {
	w, ok = p.meterWindow(path)
	if !ok {
		_ = osfile.With(osfile.System{}, path, func(f osfile.File) error { // whoever reads it reports any error
			w, ok = searchWindow(f)
			return nil
		})
	}
	return w, ok && w.isCredible()
}

// meterWindow is the quick way for a meter's file: it knows where the window lies and how
// it is encoded, and so needs no decoder.
func (p *Peeker) meterWindow(path string) (w fileTimes, ok bool) {
	first, last := p.readEnds(path)
	decompress := func(block []byte, _ int) []byte { return block }
	// All blocks of a file start with the same bytes, which shows where the last block begins.
	switch {
	case compressionOf(first) == gzipped && isSmallMember(first):
		decompress = p.gunzip
		last = last[max(0, bytes.LastIndex(last, first[:16])):]
	case bytes.HasPrefix(first, []byte("BZh91AY&SY")): // a stream header and blockMagic
		decompress = p.bunzip2
		last = last[max(0, bytes.LastIndex(last, first[:10])):]
	}
	h, err := ipfix.ParseHeader(decompress(first, ipfix.HeaderLength))
	if err != nil {
		return w, false
	}
	return windowInMessage(lastMessage(decompress(last, peekSize)), h.ExportTime)
}

// readEnds returns the first and the last peekSize bytes of a file, or nil. It makes the
// system calls itself, since package os would double the cost.
func (p *Peeker) readEnds(path string) (first, last []byte) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, nil
	}
	defer func() { _ = unix.Close(fd) }() // nothing was written
	read := func(b []byte, at int64) []byte {
		n, _ := unix.Pread(fd, b, at) // an error leaves nothing to find
		return b[:max(n, 0)]
	}
	first = read(p.first[:], 0)
	if len(first) < peekSize {
		return first, first
	}
	size, _ := unix.Seek(fd, 0, io.SeekEnd)
	return first, read(p.last[:], size-peekSize)
}

func (p *Peeker) gunzip(block []byte, limit int) []byte {
	p.in.Reset(block)
	if p.gzip.Reset(&p.in) != nil {
		return nil
	}
	return p.decompress(&p.gzip, limit)
}

func (p *Peeker) bunzip2(block []byte, limit int) []byte {
	p.in.Reset(block)
	if p.bzip2.Reset(&p.in) != nil {
		return nil
	}
	return p.decompress(&p.bzip2, limit)
}

// decompress reads up to limit bytes from r into p.content. The limit peekSize asks for
// the whole block: the result is then nil unless r has ended, and so checked its checksum.
func (p *Peeker) decompress(r io.Reader, limit int) []byte {
	var n int
	var err error
	for more := 0; n < limit && err == nil; n += more {
		more, err = r.Read(p.content[n:limit])
	}
	if limit == peekSize && !errors.Is(err, io.EOF) {
		return nil
	}
	return p.content[:n]
}

// lastMessage returns the whole message that b ends with, or nil.
func lastMessage(b []byte) []byte {
	for at := len(b) - ipfix.HeaderLength; at >= 0; at-- {
		at = bytes.LastIndexByte(b[:at+2], ipfix.Version) - 1
		if at < 0 {
			break
		}
		if m := b[at:]; m[0] == 0 && int(ipfix.Unsigned(m[2:4])) == len(m) && ipfix.CheckSets(m) == nil {
			return m
		}
	}
	return nil
}

// windowInMessage returns the time window in the last message of a meter's file. The
// window counts only if the session details beside it start at firstExport, the export
// time of the file's first message; in files that were concatenated they do not.
func windowInMessage(message []byte, firstExport uint32) (w fileTimes, ok bool) {
	w.firstExport = int64(firstExport)
	var template []byte // the body of the set before, if that is an options template set
	for sets := message[min(len(message), ipfix.HeaderLength):]; len(sets) > 0; {
		length := ipfix.Unsigned(sets[2:4]) // lastMessage has checked them
		id, body := sets[:2], sets[ipfix.SetHeaderLength:length]
		fields, _ := bytes.CutPrefix(template, id)
		// Each record has one byte of scope, and then two values.
		switch {
		case string(fields) == windowInMillis && len(body) == 17:
			w.start = ipfix.TypeDateTimeMilliseconds.Time(body[1:9])
			w.end = ipfix.TypeDateTimeMilliseconds.Time(body[9:])
		case string(fields) == windowInNanos && len(body) == 17:
			w.start = ipfix.TypeDateTimeNanoseconds.Time(body[1:9])
			w.end = ipfix.TypeDateTimeNanoseconds.Time(body[9:])
		case string(fields) == exportTimes && len(body) == 9:
			ok = ipfix.Unsigned(body[1:5]) == uint64(firstExport)
			w.lastExport = int64(ipfix.Unsigned(body[5:]))
		}
		sets = sets[length:]
		template = nil
		if ipfix.Unsigned(id) == ipfix.OptionsSetID {
			template = body
		}
	}
	return w, ok && !w.start.IsZero()
}
