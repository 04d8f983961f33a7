// Package initial opens a QUIC client's Initial packets (RFC 9001, 5, and RFC 9369).
// Their keys follow from the header, so anyone on the path can.
package initial

import (
	"encoding/binary"
	"math/bits"
)

var be = binary.BigEndian

const (
	// MaxPacket is the longest packet that is opened.
	MaxPacket = 16 << 10
	maxID     = 20
	tagSize   = 16
	// leadingZeros change no hash, and round its input up to four blocks.
	leadingZeros = 3 * 16
)

// Kind is what a packet is.
type Kind uint8

// The kinds of packet. Only after the first two can a datagram have another.
const (
	Initial   Kind = iota
	OtherLong      // 0-RTT or Handshake
	Unknown        // or one without a length
	CutShort       // an Initial
)

type version struct {
	salt               macKey
	initial, retry     byte // packet types
	key, iv, headerKey []byte
}

// label is the message that HKDF-Expand-Label takes the HMAC of, for up to 32 octets.
func label(name string, size byte) []byte {
	return append(append([]byte{0, size, byte(6 + len(name))}, "tls13 "+name...), 0, 1)
}

var (
	clientLabel = label("client in", 32)

	version1 = version{saltOf("\x38\x76\x2c\xf7\xf5\x59\x34\xb3\x4d\x17\x9a\xe6\xa4\xc8\x0c\xad\xcc\xbb\x7f\x0a"), 0, 3, label("quic key", 16), label("quic iv", 12), label("quic hp", 16)}
	version2 = version{saltOf("\x0d\xed\xe3\xde\xf7\x00\xa6\xdb\x81\x93\x81\xbe\x6e\x26\x9d\xcb\xf9\xbd\x2e\xd9"), 1, 0, label("quicv2 key", 16), label("quicv2 iv", 12), label("quicv2 hp", 16)}
)

// Packet is a packet with a long header.
type Packet struct {
	Bytes    []byte
	id       []byte // of the destination
	numberAt int
	version  *version
}

// Varint reads a number of variable length. If b ends in it, rest is nil.
func Varint(b []byte) (n uint64, rest []byte) {
	if len(b) == 0 || len(b) < 1<<(b[0]>>6) {
		return 0, nil
	}
	size := 1 << (b[0] >> 6)
	n = uint64(b[0] & 0x3f)
	for _, c := range b[1:size] {
		n = n<<8 | uint64(c)
	}
	return n, b[size:]
}

// Parse sets p to the first packet of a datagram.
func (p *Packet) Parse(b []byte) Kind {
	if len(b) < 7 || b[0]&0x80 == 0 || b[5] > maxID {
		return Unknown
	}
	switch be.Uint32(b[1:]) {
	case 1:
		p.version = &version1
	case 0x6b3343cf:
		p.version = &version2
	default:
		return Unknown
	}
	skip := func(b []byte, n uint64) []byte { return b[min(n, uint64(len(b))):] }
	typ, rest := b[0]>>4&3, skip(b, 6+uint64(b[5]))
	p.id = b[6 : len(b)-len(rest)]
	if len(rest) > 0 {
		rest = skip(rest, 1+uint64(rest[0]))
	}
	kind, ifCut := OtherLong, Unknown
	if typ == p.version.initial {
		token, after := Varint(rest)
		rest, kind, ifCut = skip(after, token), Initial, CutShort
	}
	length, rest := Varint(rest)
	switch {
	case rest == nil || length > uint64(len(rest)):
		return ifCut
	case typ == p.version.retry || length < 4+tagSize:
		return Unknown
	}
	p.numberAt = len(b) - len(rest)
	p.Bytes = b[:p.numberAt+int(length)]
	return kind
}

// Opener has the room to open packets in. One goroutine owns it.
type Opener struct {
	header   [leadingZeros + MaxPacket + 4*16]byte
	plain    [MaxPacket + 4*16]byte
	nonce    [12]byte
	block    [16]byte
	mac      mac
	portable bool // the standard library does the work even where we could
}

// Open returns the frames of an Initial, which are valid until the next call,
// or nil unless the keys are its own and it is whole.
func (o *Opener) Open(k *Keys, p *Packet) []byte {
	if len(p.Bytes) > MaxPacket {
		return nil
	}
	o.block = [16]byte(p.Bytes[p.numberAt+4:])
	o.encryptBlock(&k.headerKey)
	first := p.Bytes[0] ^ o.block[0]&0x0f
	size := int(first&3) + 1
	header := append(o.header[leadingZeros:leadingZeros], p.Bytes[:p.numberAt+size]...)
	header[0] = first
	var number uint64
	for i := range size {
		header[p.numberAt+i] ^= o.block[1+i]
		number = number<<8 | uint64(header[p.numberAt+i])
	}
	number = expand(number, 8*size, uint64(k.expected))
	o.nonce = k.iv
	be.PutUint64(o.nonce[4:], be.Uint64(o.nonce[4:])^number)
	frames := o.open(&k.key, header, p.Bytes[len(header):])
	if frames != nil && bits.Len64(number+1) <= 32 {
		k.expected = max(k.expected, uint32(number+1))
	}
	return frames
}

// expand returns the number nearest to the expected one that ends in so many bits of low.
func expand(low uint64, size int, expected uint64) uint64 {
	window := uint64(1) << size
	number := expected&^(window-1) | low
	switch {
	case number+window/2 <= expected:
		return number + window
	case number > expected+window/2 && number >= window:
		return number - window
	}
	return number
}
