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

	pcapMicro    = 0xa1b2c3d4
	pcapNano     = 0xa1b23c4d
	pcapModified = 0xa1b2cd34 // Kuznetzov's patch: longer record headers
	pcapHeader   = 24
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
	link   packet.LinkType
	tick   int64 // nanoseconds in a unit of a timestamp's fraction
	header int   // length of a record header
}

// detectPcap returns nil unless magic starts a pcap file.
func detectPcap(magic []byte) *pcap {
	for _, order := range []byteOrder{{false}, {true}} {
		switch order.u32(magic) {
		case pcapMicro:
			return &pcap{byteOrder: order, tick: 1000, header: 16}
		case pcapNano:
			return &pcap{byteOrder: order, tick: 1, header: 16}
		case pcapModified:
			return &pcap{byteOrder: order, tick: 1000, header: 24}
		}
	}
	return nil
}

func (p *pcap) start(s *stream) error {
	b, err := s.peek(pcapHeader)
	if err != nil {
		return err
	}
	p.link = packet.LinkType(p.u32(b[20:])) // the upper half describes the FCS
	s.discard(pcapHeader)
	if !p.link.Known() {
		return linkError(p.link)
	}
	return nil
}

func (p *pcap) read(s *stream, frames []packet.Frame) (int, error) {
	if n := p.readAtHand(s, frames); n > 0 {
		return n, nil
	}
	b, err := s.peek(p.header)
	if err != nil {
		return 0, err
	}
	size := p.u32(b[8:])
	if size > MaxFrame {
		return 0, fmt.Errorf("a frame claims %d captured bytes, and the limit is %d", size, MaxFrame)
	}
	if b, err = s.peek(p.header + int(size)); err != nil {
		return 0, err
	}
	p.parse(b, frames[:1])
	s.discard(int64(len(b)))
	return 1, nil
}

// readAtHand parses the whole records of the current chunk.
func (p *pcap) readAtHand(s *stream, frames []packet.Frame) int {
	n, used := p.parse(s.atHand(), frames)
	if n > 0 {
		s.discard(int64(used))
	}
	return n
}

// parse fills frames from the whole records at the start of b.
// It reads p in the loop, since copies of its fields would not all fit in registers.
func (p *pcap) parse(b []byte, frames []packet.Frame) (n, used int) {
	b = b[:len(b):len(b)]
	for ; n < len(frames); n++ {
		start := used + p.header
		if start > len(b) {
			break
		}
		h := (*[16]byte)(unsafe.Add(unsafe.Pointer(unsafe.SliceData(b)), used)) // no header is shorter
		times, lengths := binary.LittleEndian.Uint64(h[:]), binary.LittleEndian.Uint64(h[8:])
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
		f.SetOrigin(1, p.link)
		f.Data = b[start:end]
		used = end
	}
	return n, used
}

// swapHalves reverses the bytes of each half of a word.
func swapHalves(v uint64) uint64 { return bits.RotateLeft64(bits.ReverseBytes64(v), 32) }
