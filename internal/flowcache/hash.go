package flowcache

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"

	"flowprobe/internal/flow"
)

// hasher hashes keys by folded multiplication. Its seeds are random, so that
// nobody on the link can aim packets at one bucket.
type hasher [10]uint64

func newHasher() (h hasher) {
	for i := range h {
		h[i] = rand.Uint64()
	}
	return h
}

func fold(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}

// packets hashes the key of each packet, with all of its labels.
func (h *hasher) packets(packets []flow.Packet, hashes []uint32) {
	for i := range packets {
		p := &packets[i]
		w := words(&p.Key)
		a := fold(w[0]^h[0], w[1]^h[1]) ^ fold(w[4]^h[4], w[5]^h[5])
		b := fold(w[2]^h[2], w[3]^h[3]) ^ fold(w[6]^h[6], w[7]^h[7])
		for label := flow.TopLabels; label < int(p.LabelCount); label++ {
			a = fold(a^h[8], uint64(p.Deep[label-flow.TopLabels].Label())^h[9])
		}
		hashes[i] = uint32(fold(a^h[8], b^h[9]) >> 16)
	}
}

func (h *hasher) key(k *flow.Key, deep *flow.DeepLabels) uint32 {
	var hash [1]uint32
	h.packets([]flow.Packet{{Key: *k, Deep: *deep}}, hash[:])
	return hash[0]
}

// tuple hashes the 5-tuple alone.
func (h *hasher) tuple(t *flow.Tuple) uint32 {
	a := fold(word(t.Src[:])^h[0], word(t.Src[8:])^h[1])
	b := fold(word(t.Dst[:])^h[2], word(t.Dst[8:])^h[3])
	return uint32(fold(a^h[8], fold(b^h[4], uint64(t.SrcPort)<<32^uint64(t.DstPort)<<16^uint64(t.Protocol)^h[5])^h[9]) >> 16)
}

func word(b []byte) uint64 { return binary.NativeEndian.Uint64(b) }

// differ is zero if four words are equal. Unlike == on a key, it is inlined.
func differ(a, b []uint64) uint64 {
	return (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3])
}

func sameDeepLabels(a, b *flow.DeepLabels, labelCount uint8) bool {
	for i := range int(labelCount) - flow.TopLabels {
		if a[i].Label() != b[i].Label() {
			return false
		}
	}
	return true
}
