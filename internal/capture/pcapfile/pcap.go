package pcapfile

import (
	"encoding/binary"
	"fmt"
	"math/bits"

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

// pair reads two integers, the first into the lower half.
func (o byteOrder) pair(b []byte) uint64 {
	if o.big {
		return bits.RotateLeft64(binary.BigEndian.Uint64(b), 32)
	}
	return binary.LittleEndian.Uint64(b)
}

// pcap parses the classic capture format.
type pcap struct {
	byteOrder
	link   packet.Link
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
	p.link = packet.Link(p.u32(b[20:])) // the upper half describes the FCS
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
func (p *pcap) parse(b []byte, frames []packet.Frame) (n, used int) {
	order, header, tick, link := p.byteOrder, p.header, p.tick, p.link
	for ; n < len(frames) && len(b)-used >= header; n++ {
		h := (*[16]byte)(b[used:])
		times, lengths := order.pair(h[:]), order.pair(h[8:])
		start, end := used+header, used+header+int(uint32(lengths))
		if end > len(b) {
			break
		}
		f := &frames[n]
		f.Data, f.Time = b[start:end], int64(uint32(times))*1e9+int64(times>>32)*tick
		f.Length, f.Interface, f.Link = uint32(lengths>>32), 1, link
		f.VLAN, f.Tagged, f.Outbound, f.SegmentSize = 0, false, false, 0
		used = end
	}
	return n, used
}
