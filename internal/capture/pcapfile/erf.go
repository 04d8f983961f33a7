package pcapfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"flowprobe/internal/packet"
)

// The types of record that hold no frame.
const (
	erfProvenance = 27
	erfPadding    = 48
)

// erf parses Endace's Extensible Record Format, which is a series of records without a file header.
type erf struct {
	lost *uint64 // where to add the frames that the capture card reports as lost
}

func erfSeconds(h *packet.ERFHeader) int64 { return int64(binary.LittleEndian.Uint32(h[4:])) }

func isERFHeader(h *packet.ERFHeader) bool {
	const lastType = 29
	return (h.Type() >= 1 && h.Type() <= lastType || h.Type() == erfPadding) && h.Size() >= packet.ERFHeaderSize
}

// isERF reports whether the stream looks like ERF, and consumes nothing. The format has no magic
// number, so it checks the first three records: at least one must be whole, and the times of
// neighbours must be within a week.
func isERF(s *stream) (bool, error) {
	const records = 3
	const week = 7 * 86400
	var before int64
	for at, n := 0, 0; n < records; n++ {
		b, err := s.peek(at + packet.ERFHeaderSize)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			_, err = s.peek(at)
			return n > 1 || n == 1 && err == nil, nil
		} else if err != nil {
			return false, err
		}
		h := (*packet.ERFHeader)(b[at:])
		seconds := erfSeconds(h)
		if !isERFHeader(h) || before != 0 && seconds != 0 && max(seconds-before, before-seconds) > week {
			return false, nil
		}
		at += h.Size()
		before = seconds
	}
	return true, nil
}

func (*erf) start(*stream) error { return nil }

func (e *erf) read(s *stream, frames []packet.Frame) (n int, err error) {
	for n < len(frames) {
		// Fetching another chunk would invalidate the frames so far, so it ends the batch.
		b := s.buffered()
		if n > 0 && (len(b) < packet.ERFHeaderSize || len(b) < (*packet.ERFHeader)(b).Size()) {
			break
		}
		if b, err = s.peek(packet.ERFHeaderSize); err != nil {
			break
		}
		h := packet.ERFHeader(b)
		if !isERFHeader(&h) {
			return n, fmt.Errorf("an ERF record has the impossible type %d or length %d", h.Type(), h.Size())
		}
		if b, err = s.peek(h.Size()); err != nil {
			break
		}
		s.discard(int64(len(b)))
		if h.Type() != erfProvenance && h.Type() != erfPadding {
			fraction := int64(binary.LittleEndian.Uint32(b)) // in units of 2^-32 seconds
			nanos := (fraction*1e9 + 1<<31) >> 32
			frames[n] = packet.Frame{
				Data: b, Time: erfSeconds(&h)*1e9 + nanos, Length: uint32(h.Wire()), Interface: 1, LinkType: packet.ERF,
			}
			*e.lost += uint64(h.Lost())
			n++
		}
	}
	return n, err
}
