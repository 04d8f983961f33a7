// Package initial decrypts a QUIC client's Initial packets (RFC 9001, section 5, and RFC 9369). Their keys are
// derived from the packet's header, so any observer can do this. On amd64 with AES instructions, it allocates
// nothing.
package initial

import (
	"encoding/binary"
	"math/bits"
)

var be = binary.BigEndian

const (
	// MaxPacket is the longest packet that is opened.
	MaxPacket = 16 << 10
	maxID     = 20 // the longest connection id
	tagSize   = 16 // of AES-GCM's authentication tag
	// leadingZeros is the number of zero bytes before the header in Opener.header. Zero blocks at the start do not
	// change a GHASH, so they serve to round its input up to a multiple of four blocks.
	leadingZeros = 3 * 16
)

// Kind is what Parse found at the start of a datagram.
type Kind uint8

// The kinds of packet. Only the first two have a known length, so only after them can another packet be found.
const (
	Initial   Kind = iota // a whole Initial packet
	OtherLong             // a whole 0-RTT or Handshake packet
	Unknown               // a short header, a Retry, another version, or no valid QUIC at all
	CutShort              // an Initial packet whose end is missing
)

// version has the constants in which the versions of QUIC differ.
type version struct {
	salt               macKey
	initial, retry     byte   // packet types
	key, iv, headerKey []byte // the labels from which each is derived
}

// label returns the message whose HMAC is the result of HKDF-Expand-Label, for a result of up to 32 octets.
func label(name string, size byte) []byte {
	b := append([]byte{0, size, byte(6 + len(name))}, "tls13 "+name...)
	return append(b, 0, 1) // an empty context, and HKDF's block counter
}

var (
	clientLabel = label("client in", 32)

	version1 = version{
		salt:      saltOf("\x38\x76\x2c\xf7\xf5\x59\x34\xb3\x4d\x17\x9a\xe6\xa4\xc8\x0c\xad\xcc\xbb\x7f\x0a"),
		initial:   0,
		retry:     3,
		key:       label("quic key", 16),
		iv:        label("quic iv", 12),
		headerKey: label("quic hp", 16),
	}
	version2 = version{
		salt:      saltOf("\x0d\xed\xe3\xde\xf7\x00\xa6\xdb\x81\x93\x81\xbe\x6e\x26\x9d\xcb\xf9\xbd\x2e\xd9"),
		initial:   1,
		retry:     0,
		key:       label("quicv2 key", 16),
		iv:        label("quicv2 iv", 12),
		headerKey: label("quicv2 hp", 16),
	}
)

// Packet is a QUIC packet with a long header. Its slices point into the datagram.
type Packet struct {
	Bytes    []byte // the whole packet, still encrypted
	id       []byte // the destination connection id
	numberAt int    // the offset of the packet number in Bytes
	version  *version
}

// Varint reads a variable-length integer (RFC 9000, section 16), and returns the bytes after it. If b is too short,
// rest is nil.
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

// Parse sets p to the first packet in the datagram b, and returns its kind. p is valid only for Initial and
// OtherLong.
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
	typ := b[0] >> 4 & 3
	rest := skip(b, 6+uint64(b[5]))
	p.id = b[6 : len(b)-len(rest)]
	if len(rest) > 0 {
		rest = skip(rest, 1+uint64(rest[0])) // the source connection id
	}
	kind, ifCut := OtherLong, Unknown
	if typ == p.version.initial {
		tokenLength, token := Varint(rest)
		rest = skip(token, tokenLength)
		kind, ifCut = Initial, CutShort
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

// Opener decrypts Initial packets in buffers of its own. Call Init before any other method. One goroutine owns it.
type Opener struct {
	// header has leadingZeros and then the unprotected header. On amd64, the rest of GHASH's input follows.
	header   [leadingZeros + MaxPacket + 4*16]byte
	plain    [MaxPacket + 4*16]byte // the decrypted frames
	nonce    [12]byte
	block    [16]byte // the input and output of encryptBlock
	mac      mac
	portable bool // use the standard library even where the assembly would work; for tests
}

// Open decrypts an Initial, and returns its frames, which are valid until the next call. It returns nil if the
// packet is longer than MaxPacket, is damaged, or has other keys. On success, it advances the packet number that k
// expects.
func (o *Opener) Open(k *Keys, p *Packet) []byte {
	if len(p.Bytes) > MaxPacket {
		return nil
	}
	// Header protection masks the first octet's low bits and the packet number with an encrypted sample of the
	// payload.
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
	number = expandNumber(number, 8*size, uint64(k.expected))
	o.nonce = k.iv
	be.PutUint64(o.nonce[4:], be.Uint64(o.nonce[4:])^number)
	frames := o.open(&k.key, header, p.Bytes[len(header):])
	if frames != nil && bits.Len64(number+1) <= 32 {
		k.expected = max(k.expected, uint32(number+1))
	}
	return frames
}

// expandNumber returns the packet number nearest to expected whose last size bits are low (RFC 9000, appendix A.3).
func expandNumber(low uint64, size int, expected uint64) uint64 {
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
