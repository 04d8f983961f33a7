package pcapfile

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"unsafe"

	"flowprobe/internal/packet"
)

const (
	// MaxFrame is the most captured bytes of one frame in a file.
	MaxFrame = 16 << 20

	// The magic numbers of pcap files.
	pcapMicro    = 0xa1b2c3d4
	pcapNano     = 0xa1b23c4d
	pcapModified = 0xa1b2cd34 // Kuznetzov's patch: longer record headers

	pcapHeaderSize = 24 // the length of the file header
)

// byteOrder reads a file's integers without a call through an interface.
type byteOrder struct{ big bool }

func (o byteOrder) u16(b []byte) uint16 {
	if o.big {
		return binary.BigEndian.Uint16(b)
	}
	return binary.LittleEndian.Uint16(b)
}

func (o byteOrder) u32(b []byte) uint32 {
	v := binary.LittleEndian.Uint32(b)
	if o.big {
		return bits.ReverseBytes32(v)
	}
	return v
}

// pcap parses the classic capture format.
type pcap struct {
	byteOrder
	linkType   packet.LinkType
	tick       int64 // nanoseconds in a unit of a timestamp's fraction
	headerSize int   // the length of a record header
}

// detectPcap returns a parser for the pcap file that starts with the four bytes of magic, or nil.
func detectPcap(magic []byte) *pcap {
	for _, order := range []byteOrder{{false}, {true}} {
		switch order.u32(magic) {
		case pcapMicro:
			return &pcap{byteOrder: order, tick: 1000, headerSize: 16}
		case pcapNano:
			return &pcap{byteOrder: order, tick: 1, headerSize: 16}
		case pcapModified:
			return &pcap{byteOrder: order, tick: 1000, headerSize: 24}
		}
	}
	return nil
}

func (p *pcap) start(s *stream) error {
	b, err := s.peek(pcapHeaderSize)
	if err != nil {
		return err
	}
	p.linkType = packet.LinkType(p.u32(b[20:])) // the upper half describes the FCS
	s.discard(pcapHeaderSize)
	if !p.linkType.Known() {
		return linkTypeError(p.linkType)
	}
	return nil
}

func (p *pcap) read(s *stream, frames []packet.Frame) (int, error) {
	if n := p.readBuffered(s, frames); n > 0 {
		return n, nil
	}
	// The next record straddles two chunks, or lies in the next one.
	b, err := s.peek(p.headerSize)
	if err != nil {
		return 0, err
	}
	size := p.u32(b[8:])
	if size > MaxFrame {
		return 0, fmt.Errorf("a frame claims %d captured bytes, and the limit is %d", size, MaxFrame)
	}
	if b, err = s.peek(p.headerSize + int(size)); err != nil {
		return 0, err
	}
	p.parse(b, frames[:1])
	s.discard(int64(len(b)))
	return 1, nil
}

// readBuffered parses the whole records of the current chunk.
func (p *pcap) readBuffered(s *stream, frames []packet.Frame) int {
	n, used := p.parse(s.buffered(), frames)
	if n > 0 {
		s.discard(int64(used))
	}
	return n
}

// parse fills frames from the whole records at the start of b, and returns the numbers of frames
// filled and of bytes used. It reads p's fields in the loop, since copies would not all fit in
// registers.
func (p *pcap) parse(b []byte, frames []packet.Frame) (n, used int) {
	b = b[:len(b):len(b)]
	for ; n < len(frames); n++ {
		start := used + p.headerSize
		if start > len(b) {
			break
		}
		// Every record header has these 16 bytes, so the check above covers them.
		h := (*[16]byte)(unsafe.Add(unsafe.Pointer(unsafe.SliceData(b)), used))
		times := binary.LittleEndian.Uint64(h[:])    // seconds in the low half, the fraction in the high
		lengths := binary.LittleEndian.Uint64(h[8:]) // captured in the low half, original in the high
		if p.big {
			times, lengths = swapHalves(times), swapHalves(lengths)
		}
		end := start + int(uint32(lengths))
		if end > len(b) {
			break
		}
		f := &frames[n]
		f.Time = int64(uint32(times))*1e9 + int64(times>>32)*p.tick
		f.Length = uint32(lengths >> 32)
		f.SetOrigin(1, p.linkType)
		f.Data = b[start:end]
		used = end
	}
	return n, used
}

// swapHalves reverses the bytes of each half of a word.
func swapHalves(v uint64) uint64 { return bits.RotateLeft64(bits.ReverseBytes64(v), 32) }
