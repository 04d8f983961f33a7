// Package anonymize removes or maps whatever identifies a host in flow records, so that they can be shared (RFC 6235).
package anonymize

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"flowprobe/internal/cli/textfile"
)

const keySize = 32

// Key maps addresses by Crypto-PAn (Xu, Fan, Ammar and Moon, 2002), which preserves prefixes: two addresses that
// share exactly their first n bits are mapped to two that do too. One goroutine owns it.
type Key struct {
	cipher  cipher.Block        // AES, keyed with the first half of the secret
	pad     [aes.BlockSize]byte // the second half, encrypted
	in, out [aes.BlockSize]byte // scratch space
}

// ParseKey reads the content of a key file: one line of 32 characters or of 64 hex digits, as nfanon takes them, or
// 32 bytes of any kind. Its errors never show the content.
func ParseKey(content []byte) (*Key, error) {
	secret := content
	if len(content) != keySize || utf8.Valid(content) && bytes.HasSuffix(content, []byte("\n")) {
		var err error
		if secret, err = readSecret(bytes.NewReader(content)); err != nil {
			const remedy = "a key is 32 characters or 64 hex digits (`openssl rand -hex 32` makes one)"
			return nil, fmt.Errorf("%w: %s", err, remedy)
		}
	}
	block, err := aes.NewCipher(secret[:aes.BlockSize])
	if err != nil {
		return nil, err
	}
	k := &Key{cipher: block}
	block.Encrypt(k.pad[:], secret[aes.BlockSize:])
	return k, nil
}

// readSecret returns the 32 bytes that a key file in text form stands for.
func readSecret(in io.Reader) (secret []byte, err error) {
	err = textfile.Lines(in, func(_ int, line []byte, fault error) error {
		if secret != nil || fault != nil {
			return errors.New("it is not one line of text")
		}
		secret = bytes.Clone(line)
		return nil
	})
	if err != nil || len(secret) == keySize {
		return secret, err
	}
	decoded, err := hex.AppendDecode(nil, bytes.TrimPrefix(bytes.ToLower(secret), []byte("0x")))
	if err != nil || len(decoded) != keySize {
		return nil, fmt.Errorf("it has %d characters", len(secret))
	}
	return decoded, nil
}

// Address returns the mapping of an IPv4 or IPv6 address, in a new slice.
func (k *Key) Address(addr []byte) []byte {
	mapped := bytes.Clone(addr)
	k.in = k.pad
	for bit := range 8 * len(addr) { // the bits before it, followed by the pad, decide whether a bit is flipped
		at, mask := bit/8, byte(0x80)>>(bit%8)
		k.cipher.Encrypt(k.out[:], k.in[:])
		mapped[at] ^= k.out[0] >> 7 * mask
		k.in[at] = k.in[at]&^mask | addr[at]&mask
	}
	return mapped
}

// Identifier returns a keyed hash of a number that is large enough to be an IPv4 address outside 0.0.0.0/8. It
// returns a smaller number unchanged.
func (k *Key) Identifier(n uint64) uint64 {
	if n < 1<<24 {
		return n
	}
	k.in = k.pad
	binary.BigEndian.PutUint64(k.in[8:], n)
	// Encrypt twice, so that the result comes from a block that Address never encrypts.
	k.cipher.Encrypt(k.in[:], k.in[:])
	k.cipher.Encrypt(k.out[:], k.in[:])
	return binary.BigEndian.Uint64(k.out[:])
}
