// Package anonymize makes records fit for sharing (RFC 6235).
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

// Key maps addresses by Crypto-PAn (Xu, Fan, Ammar and Moon, 2002): two that
// share their first n bits get two that share theirs. One goroutine owns it.
type Key struct {
	cipher  cipher.Block
	pad     [aes.BlockSize]byte
	in, out [aes.BlockSize]byte
}

// ParseKey reads a key file: one line of 32 characters or of 64 hex digits, as
// nfanon takes them, or 32 bytes of any kind.
func ParseKey(content []byte) (*Key, error) {
	secret := content
	if len(content) != keySize || utf8.Valid(content) && bytes.HasSuffix(content, []byte("\n")) {
		var err error
		if secret, err = secretIn(bytes.NewReader(content)); err != nil {
			return nil, fmt.Errorf("%w: a key is 32 characters or 64 hex digits (`openssl rand -hex 32` makes one)", err)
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

// secretIn never shows the text in an error.
func secretIn(in io.Reader) (secret []byte, err error) {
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

// Address returns what an address of either family becomes.
func (k *Key) Address(addr []byte) []byte {
	mapped := bytes.Clone(addr)
	k.in = k.pad
	for bit := range 8 * len(addr) { // each is flipped or not by those before it
		at, mask := bit/8, byte(0x80)>>(bit%8)
		k.cipher.Encrypt(k.out[:], k.in[:])
		mapped[at] ^= k.out[0] >> 7 * mask
		k.in[at] = k.in[at]&^mask | addr[at]&mask
	}
	return mapped
}

// Identifier hashes a number that is large enough to be an address, and keeps any other.
func (k *Key) Identifier(n uint64) uint64 {
	if n < 1<<24 {
		return n
	}
	k.in = k.pad
	binary.BigEndian.PutUint64(k.in[8:], n)
	k.cipher.Encrypt(k.in[:], k.in[:]) // the second round is on a block that no address gives
	k.cipher.Encrypt(k.out[:], k.in[:])
	return binary.BigEndian.Uint64(k.out[:])
}
