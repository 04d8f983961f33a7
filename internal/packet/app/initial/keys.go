package initial

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding"
	"hash"
	"strings"
)

// Keys decrypt the Initial packets of one client.
type Keys struct {
	key, headerKey [16]byte
	iv             [12]byte
	expected       uint32 // the packet number that is expected next
}

// Init allocates what Derive needs. It must be called before any other method.
func (o *Opener) Init() {
	o.mac.hash = sha256.New().(resumable)
	o.mac.setKey(&o.mac.secret, nil)
}

// Derive sets k to the client's keys for a connection whose first packet is p.
func (o *Opener) Derive(k *Keys, p *Packet) {
	m := &o.mac
	m.setKey(&m.secret, m.sum(&p.version.salt, p.id))
	m.setKey(&m.secret, m.sum(&m.secret, clientLabel))
	k.key = [16]byte(m.sum(&m.secret, p.version.key))
	k.expected = 0
	k.iv = [12]byte(m.sum(&m.secret, p.version.iv))
	k.headerKey = [16]byte(m.sum(&m.secret, p.version.headerKey))
}

// resumable is a hash whose state can be saved and restored.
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

// macKey is a prepared HMAC key: the hash's saved states after the inner pad and after the outer pad.
type macKey [2][]byte

// pads are HMAC's inner and outer pad.
var pads = [2][]byte{
	[]byte(strings.Repeat("\x36", sha256.BlockSize)),
	[]byte(strings.Repeat("\x5c", sha256.BlockSize)),
}

// saltOf prepares a version's salt as an HMAC key.
func saltOf(salt string) (key macKey) {
	m := mac{hash: sha256.New().(resumable)}
	m.setKey(&key, []byte(salt))
	return key
}

// setKey prepares key from a secret of up to one block, and reuses the key's memory. It ignores errors, since
// SHA-256 returns none.
func (m *mac) setKey(key *macKey, secret []byte) {
	for i, pad := range pads {
		copy(m.block[:], pad)
		subtle.XORBytes(m.block[:], pad, secret)
		m.hash.Reset()
		_, _ = m.hash.Write(m.block[:])
		key[i], _ = m.hash.AppendBinary(key[i][:0])
	}
}

// sum returns the HMAC of a message. The result is valid until the next call.
func (m *mac) sum(key *macKey, message []byte) []byte {
	for _, state := range key {
		_ = m.hash.UnmarshalBinary(state) // it cannot fail on a state that the same hash saved
		_, _ = m.hash.Write(message)
		message = m.hash.Sum(m.digest[:0])
	}
	return message
}
