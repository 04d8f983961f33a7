package traffic

import (
	"encoding/binary"
	"slices"
)

// Pcapng makes the blocks of a pcapng file. It exists because gopacket's writer offers no choice of byte order,
// time resolution or packet flags.
type Pcapng struct{ Order binary.AppendByteOrder }

// padded returns b with zeros up to a multiple of four bytes.
func padded(b []byte) []byte { return slices.Concat(b, make([]byte, -len(b)&3)) }

func (f Pcapng) words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = f.Order.AppendUint32(b, v)
	}
	return b
}

// Block returns a block of any type.
func (f Pcapng) Block(kind uint32, body ...[]byte) []byte {
	content := padded(slices.Concat(body...))
	size := uint32(12 + len(content))
	return slices.Concat(f.words(kind, size), content, f.words(size))
}

// Section returns a section header block.
func (f Pcapng) Section() []byte {
	byteOrderMagic := f.words(0x1a2b3c4d)
	major, minor := f.Order.AppendUint16(nil, 1), []byte{0, 0}
	unknownLength := f.words(1<<32-1, 1<<32-1)
	return f.Block(0x0a0d0d0a, byteOrderMagic, major, minor, unknownLength)
}

// Interface returns an interface description block.
func (f Pcapng) Interface(link uint16, options ...[]byte) []byte {
	return f.Block(1, f.Order.AppendUint16(nil, link), make([]byte, 6), slices.Concat(options...))
}

// Packet returns an enhanced packet block.
func (f Pcapng) Packet(iface uint32, stamp uint64, data []byte, options ...[]byte) []byte {
	n := uint32(len(data))
	return f.Block(6, f.words(iface, uint32(stamp>>32), uint32(stamp), n, n), padded(data), slices.Concat(options...))
}

// Option returns an option for a block.
func (f Pcapng) Option(code uint16, value ...byte) []byte {
	header := f.Order.AppendUint16(nil, code)
	header = f.Order.AppendUint16(header, uint16(len(value)))
	return padded(append(header, value...))
}

// PcapngOf returns a pcapng file of Ethernet frames.
func PcapngOf(packets []Packet) []byte {
	f := Pcapng{binary.LittleEndian}
	file := f.Section()
	described := uint32(0) // the interfaces that have a description block
	for _, p := range packets {
		for ; described <= p.Interface; described++ {
			file = append(file, f.Interface(1)...)
		}
		direction := byte(1)
		if p.Outbound {
			direction = 2
		}
		flags := f.Option(2, direction, 0, 0, 0)
		file = append(file, f.Packet(p.Interface, uint64(p.Time.UnixMicro()), p.Data, flags)...)
	}
	return file
}
