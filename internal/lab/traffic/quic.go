package traffic

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"slices"
)

// Initial describes a QUIC client's Initial packet.
type Initial struct {
	Version2    bool
	KeyedBy     string // the connection id from which the keys are derived
	Destination string // the destination connection id, if it differs from KeyedBy
	Number      uint32 // the packet number, of which the low two octets are sent
	Token       string
	Size        int // the size to pad the packet to
}

func must(v []byte, err error) []byte {
	if err != nil {
		panic(err)
	}
	return v
}

// varint returns n as a QUIC variable-length integer of four octets.
func varint(n int) []byte { return binary.BigEndian.AppendUint32(nil, 2<<30|uint32(n)) }

// Crypto returns a CRYPTO frame that carries message[from:to].
func Crypto(message []byte, from, to int) []byte {
	return slices.Concat([]byte{6}, varint(from), varint(to-from), message[from:to])
}

// Seal returns the encrypted packet with these frames, followed by at least two bytes of padding (RFC 9001, section 5).
func (p Initial) Seal(frames ...[]byte) []byte {
	salt := "38762cf7f55934b34d179ae6a4c80cadccbb7f0a"
	labelPrefix := "quic "
	typeAndVersion := []byte{0xc1, 0, 0, 0, 1}
	if p.Version2 {
		salt = "0dede3def700a6db819381be6e269dcbf9bd2ed9"
		labelPrefix = "quicv2 "
		typeAndVersion = []byte{0xd1, 0x6b, 0x33, 0x43, 0xcf}
	}
	initialSecret := must(hkdf.Extract(sha256.New, []byte(p.KeyedBy), must(hex.DecodeString(salt))))
	secret := expandLabel(initialSecret, "client in", 32)
	block, _ := aes.NewCipher(expandLabel(secret, labelPrefix+"key", 16)) // none of these fails with these sizes
	headerCipher, _ := aes.NewCipher(expandLabel(secret, labelPrefix+"hp", 16))
	gcm, _ := cipher.NewGCM(block)

	const lengthSize, numberSize = 4, 2
	destination, source := Sized(1, []byte(cmp.Or(p.Destination, p.KeyedBy))), []byte{0}
	header := slices.Concat(typeAndVersion, destination, source, varint(len(p.Token)), []byte(p.Token))
	plain := slices.Concat(frames...)
	unpadded := len(header) + lengthSize + numberSize + len(plain) + gcm.Overhead()
	plain = append(plain, make([]byte, max(p.Size-unpadded, 2))...)
	header = slices.Concat(header, varint(numberSize+len(plain)+gcm.Overhead()), Codes(uint16(p.Number)))
	nonce := expandLabel(secret, labelPrefix+"iv", 12)
	binary.BigEndian.PutUint32(nonce[8:], binary.BigEndian.Uint32(nonce[8:])^p.Number)
	packet := gcm.Seal(slices.Clone(header), nonce, plain, header)

	// Header protection masks the first octet's low bits and the packet number.
	numberAt := len(header) - numberSize
	var mask [16]byte
	headerCipher.Encrypt(mask[:], packet[numberAt+4:])
	packet[0] ^= mask[0] & 0x0f
	packet[numberAt] ^= mask[1]
	packet[numberAt+1] ^= mask[2]
	return packet
}

// expandLabel is TLS 1.3's HKDF-Expand-Label with an empty context.
func expandLabel(secret []byte, label string, size int) []byte {
	info := slices.Concat(Codes(uint16(size)), Sized(1, []byte("tls13 "+label)), []byte{0})
	return must(hkdf.Expand(sha256.New, secret, string(info), size))
}

// Initials returns a hello in as many packets of 1,200 bytes as it takes.
func (p Initial) Initials(hello []byte) (packets [][]byte) {
	const each = 1100
	for from := 0; from < len(hello); from += each {
		next := p
		next.Number = p.Number + uint32(len(packets))
		next.Size = 1200
		packets = append(packets, next.Seal(Crypto(hello, from, min(from+each, len(hello)))))
	}
	return packets
}
