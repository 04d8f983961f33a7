package initial

// This file uses the standard library's AES, which allocates for each key. It serves only where aes_amd64.s cannot.

import (
	"crypto/aes"
	"crypto/cipher"
)

func newCipher(key *[16]byte) cipher.Block {
	block, _ := aes.NewCipher(key[:]) // the key's size is right
	return block
}

func (o *Opener) encryptBlockPortably(key *[16]byte) {
	newCipher(key).Encrypt(o.block[:], o.block[:])
}

func (o *Opener) openPortably(key *[16]byte, header, sealed []byte) []byte {
	gcm, err := cipher.NewGCM(newCipher(key))
	if err != nil {
		return nil
	}
	frames, _ := gcm.Open(o.plain[:0], o.nonce[:], sealed, header) // frames is nil on failure
	return frames
}
