package app

// This file makes a ClientHello's JA4 fingerprint, by technical_details/JA4.md in FoxIO-LLC/ja4.

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
)

const hexDigits = "0123456789abcdef"

func (h *hello) appendJA4(b []byte, isQUIC bool) []byte {
	const countsAt = 4
	transport, destination := byte('t'), byte('i')
	if isQUIC {
		transport = 'q'
	}
	if h.hasName {
		destination = 'd'
	}
	b = append(append(append(b, transport), versionName(h.version)...), destination)
	b = appendEnds(append(b, "0000"...), h.protocol)

	codes := appendCodes(h.codes[:0], h.ciphers)
	putCount(b[countsAt:], len(codes))
	slices.Sort(codes)
	b = appendDigest(b, appendList(h.list[:0], codes))

	codes, count := codes[:0], 0
	for rest := h.extensions; len(rest) > 0; rest = rest[4+int(be.Uint16(rest[2:])):] {
		if typ := be.Uint16(rest); !isGREASE(typ) {
			if count++; typ != serverName && typ != alpn {
				codes = append(codes, typ)
			}
		}
	}
	putCount(b[countsAt+2:], count)
	slices.Sort(codes)
	list := appendList(h.list[:0], codes)
	if codes = appendCodes(codes[:0], h.algorithms); len(codes) > 0 {
		list = appendList(append(list, '_'), codes)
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

func putCount(b []byte, n int) {
	n = min(n, 99)
	b[0], b[1] = '0'+byte(n/10), '0'+byte(n%10)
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
