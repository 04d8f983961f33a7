package initial

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding"
	"hash"
	"strings"
)

// Keys open the Initials of one client.
type Keys struct {
	key, headerKey [16]byte
	iv             [12]byte
	expected       uint32 // the next packet number
}

// Init comes before any other use.
func (o *Opener) Init() {
	o.mac.hash = sha256.New().(resumable)
	o.mac.setKey(&o.mac.secret, nil)
}

// Derive sets the keys of a connection that begins with p.
func (o *Opener) Derive(k *Keys, p *Packet) {
	m := &o.mac
	m.setKey(&m.secret, m.sum(&p.version.salt, p.id))
	m.setKey(&m.secret, m.sum(&m.secret, clientLabel))
	k.key, k.expected = [16]byte(m.sum(&m.secret, p.version.key)), 0
	k.iv = [12]byte(m.sum(&m.secret, p.version.iv))
	k.headerKey = [16]byte(m.sum(&m.secret, p.version.headerKey))
}

type resumable interface {
	hash.Hash
	encoding.BinaryAppender
	encoding.BinaryUnmarshaler
}

// mac computes HMAC-SHA256. Unlike crypto/hmac, it takes a new key without allocating.
type mac struct {
	hash   resumable
	secret macKey
	block  [sha256.BlockSize]byte
	digest [sha256.Size]byte
}

// macKey is the hash's state after the inner and after the outer pad.
type macKey [2][]byte

var pads = [2][]byte{[]byte(strings.Repeat("\x36", sha256.BlockSize)), []byte(strings.Repeat("\x5c", sha256.BlockSize))}

func saltOf(salt string) (key macKey) {
	m := mac{hash: sha256.New().(resumable)}
	m.setKey(&key, []byte(salt))
	return key
}

// setKey takes a secret of up to a block. Nothing that it calls can fail.
func (m *mac) setKey(key *macKey, secret []byte) {
	for i, pad := range pads {
		copy(m.block[:], pad)
		subtle.XORBytes(m.block[:], pad, secret)
		m.hash.Reset()
		_, _ = m.hash.Write(m.block[:])
		key[i], _ = m.hash.AppendBinary(key[i][:0])
	}
}

// sum returns a digest that is valid until the next call.
func (m *mac) sum(key *macKey, message []byte) []byte {
	for _, state := range key {
		_ = m.hash.UnmarshalBinary(state) // it is the hash's own
		_, _ = m.hash.Write(message)
		message = m.hash.Sum(m.digest[:0])
	}
	return message
}
