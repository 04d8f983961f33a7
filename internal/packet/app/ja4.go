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

// fingerprinter remembers its digests. A link has few kinds of client, and finding one
// costs less than sorting, writing and hashing its codes.
type fingerprinter struct {
	known [256]digests
	codes [MaxMessage / 2]uint16
	list  [5*MaxMessage/2 + 1]byte
}

// digests are the two that a fingerprint ends in, and what they are of.
type digests struct {
	of   material
	text [2 * (1 + 12)]byte
}

// material is a hello's ciphers, extensions and algorithms, if they are as few as is usual.
type material struct {
	// Some clients shuffle their extensions, so those below 64 are bits. The others are sorted.
	lowExtensions uint64
	counts        [4]uint8 // of ciphers, high extensions and all codes; and 1
	codes         [70]uint16
}

func (f *fingerprinter) appendJA4(b []byte, h *hello, isQUIC bool) []byte {
	transport, destination := byte('t'), byte('i')
	if isQUIC {
		transport = 'q'
	}
	if h.hasName {
		destination = 'd'
	}
	ciphers := appendCodes(f.codes[:0], h.ciphers)
	b = append(append(append(b, transport), versionName(h.version)...), destination)
	b = appendEnds(appendCount(appendCount(b, len(ciphers)), len(h.extensions)), h.protocol)

	var m material
	hash, ok := m.set(ciphers, h)
	if !ok {
		return f.appendDigests(b, ciphers, h)
	}
	known := &f.known[hash%uint64(len(f.known))]
	if known.of != m {
		known.of = m
		f.appendDigests(known.text[:0], ciphers, h)
	}
	return append(b, known.text[:]...)
}

// set fails for a hello with too many codes, or with an extension twice.
func (m *material) set(ciphers []uint16, h *hello) (hash uint64, ok bool) {
	if len(ciphers)+len(h.extensions)+len(h.algorithms)/2 > len(m.codes) {
		return 0, false
	}
	codes := append(m.codes[:0], ciphers...)
	for _, typ := range h.extensions {
		if typ < 64 {
			m.lowExtensions |= 1 << typ
		} else {
			codes = append(codes, typ)
		}
	}
	high := codes[len(ciphers):]
	slices.Sort(high)
	codes = appendCodes(codes, h.algorithms)
	m.counts = [4]uint8{uint8(len(ciphers)), uint8(len(high)), uint8(len(codes)), 1}
	for _, code := range codes {
		hash = bits.RotateLeft64(hash, 7) + uint64(code)
	}
	return flow.Fold(hash^0xbf58476d1ce4e5b9, m.lowExtensions^0x9e3779b97f4a7c15), bits.OnesCount64(m.lowExtensions)+len(high) == len(h.extensions)
}

// appendDigests may change the order of the ciphers, and the extensions of h.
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

func versionName(version uint16) string {
	switch {
	case version == 2:
		return "s2"
	case version >= 0x0300 && version <= 0x0304:
		return [...]string{"s3", "10", "11", "12", "13"}[version&7]
	}
	return "00"
}

func appendCount(b []byte, n int) []byte {
	n = min(n, 99)
	return append(b, '0'+byte(n/10), '0'+byte(n%10))
}

// appendEnds appends a protocol's first and last character or, unless both are plain, the outer digits of its hex.
func appendEnds(b, protocol []byte) []byte {
	if len(protocol) == 0 {
		return append(b, "00"...)
	}
	isPlain := func(c byte) bool { return c-'0' < 10 || (c|0x20)-'a' < 26 }
	first, last := protocol[0], protocol[len(protocol)-1]
	if isPlain(first) && isPlain(last) {
		return append(b, first, last)
	}
	return append(b, hexDigits[first>>4], hexDigits[last&15])
}

func appendCodes(codes []uint16, b []byte) []uint16 {
	for ; len(b) >= 2; b = b[2:] {
		if code := be.Uint16(b); !isGREASE(code) {
			codes = append(codes, code)
		}
	}
	return codes
}

func appendList(b []byte, codes []uint16) []byte {
	for _, c := range codes {
		b = append(b, hexDigits[c>>12], hexDigits[c>>8&15], hexDigits[c>>4&15], hexDigits[c&15], ',')
	}
	return b[:len(b)-min(len(codes), 1)]
}

func appendDigest(b, list []byte) []byte {
	var sum [sha256.Size]byte
	if len(list) > 0 {
		sum = sha256.Sum256(list)
	}
	return hex.AppendEncode(append(b, '_'), sum[:6])
}
