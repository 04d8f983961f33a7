package app

// This file makes a ClientHello's JA4 fingerprint, by technical_details/JA4.md in FoxIO-LLC/ja4.

import (
	"crypto/sha256"
	"encoding/hex"
	"math/bits"
	"slices"

	"flowprobe/internal/flow"
)

const hexDigits = "0123456789abcdef"

// fingerprinter makes JA4 fingerprints, and caches their digests. A link has few kinds of client, and a look-up
// costs less than sorting, writing and hashing a hello's codes.
type fingerprinter struct {
	known [256]cachedDigests       // indexed by the hash of the key
	codes [MaxMessage / 2]uint16   // scratch space for ciphers or algorithms
	list  [5*MaxMessage/2 + 1]byte // scratch space for the text that is hashed
}

// cachedDigests is an entry of the cache: the two digests that end a fingerprint, each after its underscore.
type cachedDigests struct {
	key  digestKey
	text [2 * (1 + 12)]byte
}

// digestKey holds all that a hello's digests depend on: its ciphers, extensions and signature algorithms. It has room
// for as many as real clients send.
type digestKey struct {
	// lowExtensions has a bit for each extension below 64. Some clients shuffle their extensions, and the key must
	// not depend on their order.
	lowExtensions uint64
	// counts has the numbers of ciphers, of high extensions and of all codes. Its last octet is 1, so that no key
	// equals that of an unused entry.
	counts [4]uint8
	codes  [70]uint16 // the ciphers, the sorted high extensions, and the algorithms
}

// appendJA4 appends the fingerprint of a ClientHello to b. It may reorder and overwrite h.extensions.
func (f *fingerprinter) appendJA4(b []byte, h *hello, isQUIC bool) []byte {
	transport, destination := byte('t'), byte('i')
	if isQUIC {
		transport = 'q'
	}
	if h.hasName {
		destination = 'd'
	}
	ciphers := appendCodes(f.codes[:0], h.ciphers)
	b = append(b, transport)
	b = append(b, versionName(h.version)...)
	b = append(b, destination)
	b = appendCount(b, len(ciphers))
	b = appendCount(b, len(h.extensions))
	b = appendALPN(b, h.protocol)

	var key digestKey
	hash, ok := key.set(ciphers, h)
	if !ok {
		return f.appendDigests(b, ciphers, h)
	}
	known := &f.known[hash%uint64(len(f.known))]
	if known.key != key {
		known.key = key
		f.appendDigests(known.text[:0], ciphers, h)
	}
	return append(b, known.text[:]...)
}

// set fills an empty key from a hello and its ciphers, and returns the key's hash. ok is false if the key cannot
// stand for the hello, because it has too many codes or repeats an extension below 64.
func (key *digestKey) set(ciphers []uint16, h *hello) (hash uint64, ok bool) {
	if len(ciphers)+len(h.extensions)+len(h.algorithms)/2 > len(key.codes) {
		return 0, false
	}
	codes := append(key.codes[:0], ciphers...)
	for _, typ := range h.extensions {
		if typ < 64 {
			key.lowExtensions |= 1 << typ
		} else {
			codes = append(codes, typ)
		}
	}
	high := codes[len(ciphers):]
	slices.Sort(high)
	codes = appendCodes(codes, h.algorithms)
	key.counts = [4]uint8{uint8(len(ciphers)), uint8(len(high)), uint8(len(codes)), 1}
	for _, code := range codes {
		hash = bits.RotateLeft64(hash, 7) + uint64(code)
	}
	hash = flow.Fold(hash^0xbf58476d1ce4e5b9, key.lowExtensions^0x9e3779b97f4a7c15)
	return hash, bits.OnesCount64(key.lowExtensions)+len(high) == len(h.extensions)
}

// appendDigests computes and appends the digest of the ciphers, and that of the extensions and algorithms. It may
// reorder and overwrite ciphers and h.extensions.
func (f *fingerprinter) appendDigests(b []byte, ciphers []uint16, h *hello) []byte {
	slices.Sort(ciphers)
	b = appendDigest(b, appendList(f.list[:0], ciphers))
	extensions := slices.DeleteFunc(h.extensions, func(typ uint16) bool { return typ == serverName || typ == alpn })
	slices.Sort(extensions)
	list := appendList(f.list[:0], extensions)
	if algorithms := appendCodes(f.codes[:0], h.algorithms); len(algorithms) > 0 {
		list = appendList(append(list, '_'), algorithms)
	}
	return appendDigest(b, list)
}

// versionName returns JA4's two characters for an SSL or TLS version.
func versionName(version uint16) string {
	switch {
	case version == 2:
		return "s2"
	case version >= 0x0300 && version <= 0x0304:
		return [...]string{"s3", "10", "11", "12", "13"}[version&7]
	}
	return "00"
}

// appendCount appends n in two digits, or 99 if it is more.
func appendCount(b []byte, n int) []byte {
	n = min(n, 99)
	return append(b, '0'+byte(n/10), '0'+byte(n%10))
}

// appendALPN appends the first and last character of an ALPN protocol. Unless both are letters or digits, it
// appends the first and last digit of the protocol in hexadecimal instead.
func appendALPN(b, protocol []byte) []byte {
	if len(protocol) == 0 {
		return append(b, "00"...)
	}
	isAlphanumeric := func(c byte) bool { return c-'0' < 10 || (c|0x20)-'a' < 26 }
	first, last := protocol[0], protocol[len(protocol)-1]
	if isAlphanumeric(first) && isAlphanumeric(last) {
		return append(b, first, last)
	}
	return append(b, hexDigits[first>>4], hexDigits[last&15])
}

// appendCodes appends the two-octet codes in b that are not GREASE.
func appendCodes(codes []uint16, b []byte) []uint16 {
	for ; len(b) >= 2; b = b[2:] {
		if code := be.Uint16(b); !isGREASE(code) {
			codes = append(codes, code)
		}
	}
	return codes
}

// appendList appends codes in hexadecimal, with commas between them.
func appendList(b []byte, codes []uint16) []byte {
	for _, c := range codes {
		b = append(b, hexDigits[c>>12], hexDigits[c>>8&15], hexDigits[c>>4&15], hexDigits[c&15], ',')
	}
	return b[:len(b)-min(len(codes), 1)]
}

// appendDigest appends an underscore and the first 12 hexadecimal digits of the SHA-256 of list. An empty list has
// zeros.
func appendDigest(b, list []byte) []byte {
	var sum [sha256.Size]byte
	if len(list) > 0 {
		sum = sha256.Sum256(list)
	}
	return hex.AppendEncode(append(b, '_'), sum[:6])
}
