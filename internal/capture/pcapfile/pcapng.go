package pcapfile

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"math/bits"
	"slices"

	"flowprobe/internal/packet"
)

const (
	blockSection   = 0x0a0d0d0a
	blockInterface = 1
	blockObsolete  = 2
	blockSimple    = 3
	blockEnhanced  = 6
	sectionMagic   = 0x1a2b3c4d

	optionFlags      = 2
	optionResolution = 9
	optionOffset     = 14

	maxBlock      = MaxFrame + 1<<16
	maxInterfaces = 1 << 16
	maxUnknown    = 8 // the most unsupported link types that are reported for a file
	// maxSeconds is the year 2106, where pcap and IPFIX times end too.
	maxSeconds = math.MaxUint32
)

// pcapng parses the block-structured capture format.
type pcapng struct {
	byteOrder
	interfaces []ngInterface     // of the current section
	last       int64             // the latest frame's time, for simple packet blocks, which have none
	unknown    []packet.LinkType // the unsupported link types that frames have had
}

// ngInterface is what an interface description block says.
type ngInterface struct {
	linkType   packet.LinkType
	snapLength uint32 // 0 for no limit
	perSecond  uint64 // the number of timestamp units in a second
	offset     int64  // seconds to add to each timestamp
}

func holdsFrame(kind uint32) bool {
	return kind == blockEnhanced || kind == blockSimple || kind == blockObsolete
}

// start reads up to the first frame, and fails if no interface so far has a
// link type that can be decoded.
func (p *pcapng) start(s *stream) error {
	for {
		b, err := s.peek(12)
		if err == nil && !holdsFrame(p.u32(b)) {
			_, err = p.block(s, nil)
		} else if err == nil {
			break
		}
		if err != nil {
			return err
		}
	}
	isKnown := func(in ngInterface) bool { return in.linkType.Known() }
	if len(p.interfaces) == 0 || slices.ContainsFunc(p.interfaces, isKnown) {
		return nil
	}
	return linkTypeError(p.interfaces[0].linkType)
}

func (p *pcapng) read(s *stream, frames []packet.Frame) (n int, err error) {
	for n < len(frames) {
		// Fetching another chunk would invalidate the frames so far, so it ends the batch.
		// So does a section header, whose length may be in another byte order.
		b := s.buffered()
		whole := len(b) >= 12 && p.u32(b) != blockSection && int64(p.u32(b[4:])) <= int64(len(b))
		if n > 0 && !whole {
			break
		}
		got, err := p.block(s, &frames[n])
		if err != nil {
			return n, err
		}
		if got {
			n++
		}
	}
	return n, nil
}

// block reads one block, and reports whether it held a frame, which is then in f. Blocks of other
// types than interface and packet are skipped, however long they are.
func (p *pcapng) block(s *stream, f *packet.Frame) (bool, error) {
	b, err := s.peek(12)
	if err != nil {
		return false, err
	}
	kind := p.u32(b)
	if kind == blockSection {
		p.big = b[8] == sectionMagic>>24
		if p.u32(b[8:]) != sectionMagic {
			return false, errors.New("a section header has no byte-order mark")
		}
		p.interfaces = p.interfaces[:0]
	}
	size := p.u32(b[4:])
	if size < 12 || size%4 != 0 {
		return false, fmt.Errorf("a block claims the impossible length %d", size)
	}
	if kind != blockInterface && !holdsFrame(kind) {
		s.discard(int64(size))
		return false, nil
	}
	if size > maxBlock {
		return false, fmt.Errorf("a block claims %d bytes, and the limit is %d", size, maxBlock)
	}
	if b, err = s.peek(int(size)); err != nil {
		return false, err
	}
	if p.u32(b[size-4:]) != size {
		return false, errors.New("a block's two lengths differ")
	}
	if body := b[8 : size-4]; kind == blockInterface {
		err = p.addInterface(body)
	} else {
		err = p.frame(f, kind, body)
	}
	if err != nil {
		return false, err
	}
	s.discard(int64(size))
	return kind != blockInterface, nil
}

// addInterface parses the body of an interface description block.
func (p *pcapng) addInterface(body []byte) error {
	if len(body) < 8 {
		return errors.New("an interface block is too short")
	}
	if len(p.interfaces) == maxInterfaces {
		return fmt.Errorf("a section has more than %d interfaces", maxInterfaces)
	}
	in := ngInterface{linkType: packet.LinkType(p.u16(body)), snapLength: p.u32(body[4:]), perSecond: 1e6}
	for code, value := range p.options(body[8:]) {
		switch {
		case code == optionResolution && len(value) == 1:
			// The top bit chooses between a power of 2 and a power of 10.
			switch exponent := value[0] & 0x7f; {
			case value[0]&0x80 != 0 && exponent < 64:
				in.perSecond = 1 << exponent
			case value[0] < 20:
				in.perSecond = uint64(math.Pow10(int(exponent)))
			default:
				return fmt.Errorf("an interface has the impossible time resolution %#x", value[0])
			}
		case code == optionOffset && len(value) == 8:
			low, high := p.u32(value), p.u32(value[4:])
			if p.big {
				low, high = high, low
			}
			in.offset = min(max(int64(high)<<32|int64(low), -1<<61), 1<<61) // so that adding it cannot overflow
		}
	}
	p.interfaces = append(p.interfaces, in)
	return nil
}

// frame fills f from the body of an enhanced, simple or obsolete packet block.
func (p *pcapng) frame(f *packet.Frame, kind uint32, body []byte) error {
	var id, captured, length uint32
	header := 20
	if kind == blockSimple {
		header = 4
	}
	if len(body) < header {
		return errors.New("a packet block is too short")
	}
	switch kind {
	case blockEnhanced:
		id = p.u32(body)
	case blockObsolete:
		id = uint32(p.u16(body))
	}
	if int(id) >= len(p.interfaces) {
		return fmt.Errorf("a packet names interface %d, which is not described", id)
	}
	in := &p.interfaces[id]
	data := body[header:]
	if !in.linkType.Known() && len(p.unknown) < maxUnknown && !slices.Contains(p.unknown, in.linkType) {
		p.unknown = append(p.unknown, in.linkType)
	}
	if kind == blockSimple {
		length = p.u32(body)
		captured = min(length, uint32(len(data)))
		if in.snapLength != 0 {
			captured = min(captured, in.snapLength)
		}
	} else {
		captured, length = p.u32(body[12:]), p.u32(body[16:])
		if int(captured) > len(data) {
			return errors.New("a packet is longer than its block")
		}
		p.last = in.time(uint64(p.u32(body[4:]))<<32 | uint64(p.u32(body[8:])))
	}
	*f = packet.Frame{Data: data[:captured], Time: p.last, Length: length, Interface: id + 1, LinkType: in.linkType}
	if kind != blockSimple {
		const directionMask, outbound = 3, 2
		padded := (captured + 3) &^ 3
		for code, value := range p.options(data[padded:]) {
			if code == optionFlags && len(value) == 4 && p.u32(value)&directionMask == outbound {
				f.Outbound = true
			}
		}
	}
	return nil
}

// time converts a timestamp to nanoseconds, held to the years 1970 to 2106.
func (in *ngInterface) time(stamp uint64) int64 {
	hi, lo := bits.Mul64(stamp%in.perSecond, 1e9)
	nanos, _ := bits.Div64(hi, lo, in.perSecond)
	seconds := int64(min(stamp/in.perSecond, 1<<61)) + in.offset
	return min(max(seconds, 0), maxSeconds)*1e9 + int64(nanos)
}

// options yields the code and value of each whole option in b.
func (p *pcapng) options(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= 4 {
			code, size := p.u16(b), int(p.u16(b[2:]))
			if code == 0 || 4+size > len(b) || !yield(code, b[4:4+size]) {
				return
			}
			b = b[min(4+(size+3)&^3, len(b)):]
		}
	}
}
