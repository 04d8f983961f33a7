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

// endSize holds the first and the last block of a meter's file, as a rule.
const endSize = 8 << 10

// The layouts of the records in a meter's last message, after their template ids.
var (
	windowInMillis = layout(ipfix.MinFlowStartMilliseconds, ipfix.MaxFlowEndMilliseconds)
	windowInNanos  = layout(ipfix.MinFlowStartNanoseconds, ipfix.MaxFlowEndNanoseconds)
	exportTimes    = layout(ipfix.MinExportSeconds, ipfix.MaxExportSeconds)
)

func layout(first, second ipfix.ElementID) string {
	return string(ipfix.NewBuilder(0, 1).Unsigned(ipfix.SessionScope, 0).Unsigned(first, 0).Unsigned(second, 0).Template.Append(nil)[2:])
}

// Peeker finds the time windows of many files. One goroutine owns it.
type Peeker struct {
	first, last, content [endSize]byte
	in                   bytes.Reader
	gzip                 gzip.Reader
	bzip2                bzip2.Reader
}

// Window returns a file's time window, if one at either end is about all of it.
// It must not be asked about a pipe.
func (p *Peeker) Window(path string) (start, end time.Time, ok bool) {
	start, end, ok = p.meterWindow(path)
	if !ok {
		_ = osfile.With(osfile.System{}, path, func(f osfile.File) error { // whoever reads it reports any error
			start, end, ok = searchWindow(f)
			return nil
		})
	}
	return start, end, ok
}

// meterWindow knows where a meter puts the window, and so needs no decoder.
func (p *Peeker) meterWindow(path string) (start, end time.Time, ok bool) {
	first, last := p.readEnds(path)
	unpack := func(block []byte, _ int) []byte { return block }
	switch {
	case isMarked(first):
		unpack, last = p.gunzip, last[max(0, bytes.LastIndex(last, first[:16])):]
	case bytes.HasPrefix(first, []byte("BZh91AY&SY")):
		unpack, last = p.bunzip, last[max(0, bytes.LastIndex(last, first[:10])):]
	}
	h, err := ipfix.ParseHeader(unpack(first, ipfix.HeaderLength))
	if err != nil {
		return start, end, false
	}
	return windowIn(lastMessage(unpack(last, endSize)), h.ExportTime)
}

// readEnds goes around package os, which would double the cost.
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
	if len(first) < endSize {
		return first, first
	}
	size, _ := unix.Seek(fd, 0, io.SeekEnd)
	return first, read(p.last[:], size-endSize)
}

func (p *Peeker) gunzip(block []byte, limit int) []byte {
	p.in.Reset(block)
	if p.gzip.Reset(&p.in) != nil {
		return nil
	}
	return p.unpack(&p.gzip, limit)
}

func (p *Peeker) bunzip(block []byte, limit int) []byte {
	p.in.Reset(block)
	if p.bzip2.Reset(&p.in) != nil {
		return nil
	}
	return p.unpack(&p.bzip2, limit)
}

// unpack returns the start of a block or, for the limit endSize, all of it with a good checksum.
func (p *Peeker) unpack(r io.Reader, limit int) []byte {
	var n int
	var err error
	for more := 0; n < limit && err == nil; n += more {
		more, err = r.Read(p.content[n:limit])
	}
	if limit == endSize && !errors.Is(err, io.EOF) {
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

// windowIn takes the window only beside the export time that the file starts with.
func windowIn(message []byte, firstExport uint32) (start, end time.Time, ok bool) {
	var template []byte // of the set before
	for sets := message[min(len(message), ipfix.HeaderLength):]; len(sets) > 0; {
		length := ipfix.Unsigned(sets[2:4]) // lastMessage has checked them
		id, body := sets[:2], sets[ipfix.SetHeaderLength:length]
		kind, _ := bytes.CutPrefix(template, id)
		switch {
		case string(kind) == windowInMillis && len(body) == 17:
			start, end = ipfix.TypeDateTimeMilliseconds.Time(body[1:9]), ipfix.TypeDateTimeMilliseconds.Time(body[9:])
		case string(kind) == windowInNanos && len(body) == 17:
			start, end = ipfix.TypeDateTimeNanoseconds.Time(body[1:9]), ipfix.TypeDateTimeNanoseconds.Time(body[9:])
		case string(kind) == exportTimes && len(body) == 9:
			ok = ipfix.Unsigned(body[1:5]) == uint64(firstExport)
		}
		template, sets = nil, sets[length:]
		if ipfix.Unsigned(id) == ipfix.OptionsSetID {
			template = body
		}
	}
	return start, end, ok && !start.IsZero()
}
