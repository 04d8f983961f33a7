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

// Initial is a QUIC client's packet of that type.
type Initial struct {
	Version2    bool
	KeyedBy     string // the connection id that the keys are from
	Destination string // if it is another
	Number      uint32 // two octets of it are sent
	Token       string
	Size        int // that it is padded to
}

func must(v []byte, err error) []byte {
	if err != nil {
		panic(err)
	}
	return v
}

func varint(n int) []byte { return binary.BigEndian.AppendUint32(nil, 2<<30|uint32(n)) }

// Crypto is a CRYPTO frame with a part of a message.
func Crypto(message []byte, from, to int) []byte {
	return slices.Concat([]byte{6}, varint(from), varint(to-from), message[from:to])
}

// Seal returns the packet with these frames.
func (p Initial) Seal(frames ...[]byte) []byte {
	salt, prefix, header := "38762cf7f55934b34d179ae6a4c80cadccbb7f0a", "quic ", []byte{0xc1, 0, 0, 0, 1}
	if p.Version2 {
		salt, prefix, header = "0dede3def700a6db819381be6e269dcbf9bd2ed9", "quicv2 ", []byte{0xd1, 0x6b, 0x33, 0x43, 0xcf}
	}
	expand := func(secret []byte, label string, size int) []byte {
		return must(hkdf.Expand(sha256.New, secret, string(slices.Concat(Codes(uint16(size)), Sized(1, []byte("tls13 "+label)), []byte{0})), size))
	}
	secret := expand(must(hkdf.Extract(sha256.New, []byte(p.KeyedBy), must(hex.DecodeString(salt)))), "client in", 32)
	block, _ := aes.NewCipher(expand(secret, prefix+"key", 16)) // none fails with these sizes
	masker, _ := aes.NewCipher(expand(secret, prefix+"hp", 16))
	gcm, _ := cipher.NewGCM(block)

	header = slices.Concat(header, Sized(1, []byte(cmp.Or(p.Destination, p.KeyedBy))), []byte{0}, varint(len(p.Token)), []byte(p.Token))
	plain := slices.Concat(frames...)
	plain = append(plain, make([]byte, max(p.Size-len(header)-4-2-gcm.Overhead()-len(plain), 2))...)
	header = slices.Concat(header, varint(2+len(plain)+gcm.Overhead()), Codes(uint16(p.Number)))
	nonce := expand(secret, prefix+"iv", 12)
	binary.BigEndian.PutUint32(nonce[8:], binary.BigEndian.Uint32(nonce[8:])^p.Number)
	packet, at := gcm.Seal(slices.Clone(header), nonce, plain, header), len(header)-2
	var mask [16]byte
	masker.Encrypt(mask[:], packet[at+4:])
	packet[0], packet[at], packet[at+1] = packet[0]^mask[0]&0x0f, packet[at]^mask[1], packet[at+1]^mask[2]
	return packet
}

// Initials returns a hello in as many packets of 1,200 bytes as it takes.
func (p Initial) Initials(hello []byte) (packets [][]byte) {
	const each = 1100
	for from := 0; from < len(hello); from += each {
		next := p
		next.Number, next.Size = p.Number+uint32(len(packets)), 1200
		packets = append(packets, next.Seal(Crypto(hello, from, min(from+each, len(hello)))))
	}
	return packets
}
