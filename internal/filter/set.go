package filter

// This file has the sets of numbers and of texts. Values are added, then finish is called, and from then on any
// goroutine may search the set, without a lock or an allocation.

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"slices"
)

// numberSet is a set of numbers. After finish, its ranges are sorted and do not overlap.
type numberSet struct{ ranges []numberRange }

// numberRange includes both of its ends.
type numberRange struct{ low, high uint64 }

func (s *numberSet) add(low, high uint64) { s.ranges = append(s.ranges, numberRange{low, high}) }

func (s *numberSet) finish() {
	slices.SortFunc(s.ranges, func(a, b numberRange) int { return cmp.Compare(a.low, b.low) })
	merged := s.ranges[:0]
	for _, r := range s.ranges {
		if last := len(merged) - 1; last >= 0 && (r.low <= merged[last].high || r.low-1 == merged[last].high) {
			merged[last].high = max(merged[last].high, r.high)
		} else {
			merged = append(merged, r)
		}
	}
	s.ranges = merged
}

func (s *numberSet) has(n uint64) bool {
	ranges := s.ranges
	for len(ranges) > 1 {
		half := len(ranges) / 2
		if n >= ranges[half].low {
			ranges = ranges[half:]
		} else {
			ranges = ranges[:half]
		}
	}
	return len(ranges) == 1 && n >= ranges[0].low && n <= ranges[0].high
}

// bitmap is a set of small numbers.
type bitmap []uint64

func (b bitmap) has(i uint64) bool { return b[i/64]>>(i%64)&1 != 0 }

// setRange adds the numbers from first to last.
func (b bitmap) setRange(first, last uint64) {
	for word := first / 64; word <= last/64; word++ {
		from, to := max(first, word*64)%64, min(last, word*64+63)%64
		b[word] |= ^uint64(0) << from & (^uint64(0) >> (63 - to))
	}
}

// bloomFilter tells by a hash that a value is not in a set. It is small enough to stay in a CPU's cache when the set
// does not. The four bits of a value lie in one word, so a search costs one load.
type bloomFilter []uint64

// newBloomFilter returns a filter for n values, with 16 to 32 bits for each.
func newBloomFilter(n int) bloomFilter { return make(bloomFilter, 1<<bits.Len(uint(n/4))) }

func (f bloomFilter) place(hash uint64) (word *uint64, mask uint64) {
	mask = 1<<(hash&63) | 1<<(hash>>6&63) | 1<<(hash>>12&63) | 1<<(hash>>18&63)
	return &f[hash>>32&uint64(len(f)-1)], mask
}

func (f bloomFilter) add(hash uint64) {
	word, mask := f.place(hash)
	*word |= mask
}

func (f bloomFilter) mayHave(hash uint64) bool {
	word, mask := f.place(hash)
	return *word&mask == mask
}

// textSet is a set of byte strings. It holds no pointers to them, so millions cost the garbage collector nothing.
type textSet struct {
	joined  []byte   // all texts, end to end
	ends    []uint32 // of each text in joined
	lengths uint64   // has bit n%64 set if a text has n bytes, which spares most suffixes of a name their hash
	bloom   bloomFilter
	// slots is a hash table with linear probing. A slot has the upper half of a text's hash, above its index plus 1.
	slots []uint64
}

var textSeed = maphash.MakeSeed()

func (s *textSet) add(text string) {
	s.joined = append(grown(s.joined, len(text)), text...)
	s.lengths |= 1 << (len(text) % 64)
	s.ends = append(grown(s.ends, 1), uint32(len(s.joined)))
}

// grown returns s with room for n more. It doubles, since append's smaller steps would copy a long list five times.
func grown[T byte | uint32 | range4 | range6](s []T, n int) []T {
	if len(s)+n <= cap(s) {
		return s
	}
	return append(make([]T, 0, 2*len(s)+n), s...)
}

// text returns the text that was added in place i.
func (s *textSet) text(i int) []byte {
	if i == 0 {
		return s.joined[:s.ends[0]]
	}
	return s.joined[s.ends[i-1]:s.ends[i]]
}

func (s *textSet) finish() {
	s.bloom = newBloomFilter(len(s.ends))
	s.slots = make([]uint64, 1<<bits.Len(uint(len(s.ends)*3/2)))
	clear(s.slots) // a fresh page that is read before it is written would fault twice
	for i := range s.ends {
		hash := maphash.Bytes(textSeed, s.text(i))
		s.bloom.add(hash)
		*s.slot(hash, s.text(i)) = hash>>32<<32 | uint64(i+1)
	}
}

// slot returns the slot that has a text, or else the empty one where it belongs.
func (s *textSet) slot(hash uint64, text []byte) *uint64 {
	for at := hash; ; at++ {
		slot := &s.slots[at&uint64(len(s.slots)-1)]
		if *slot == 0 || *slot>>32 == hash>>32 && bytes.Equal(s.text(int(uint32(*slot))-1), text) {
			return slot
		}
	}
}

func (s *textSet) has(text []byte) bool {
	if s.lengths>>(len(text)%64)&1 == 0 {
		return false
	}
	hash := maphash.Bytes(textSeed, text)
	return s.bloom.mayHave(hash) && *s.slot(hash, text) != 0
}

// maxName is the longest name in a set, as in the DNS.
const maxName = 255

// hasDomainOf reports whether the set has a name, or a name above it. The set's names are in lower case.
func (s *textSet) hasDomainOf(name []byte) bool {
	name = name[max(len(name)-maxName-1, 0):] // a name that is cut here is also too long to be in the set
	if mayHaveCapitals(name) {
		var buffer [maxName + 1]byte
		name = appendLower(buffer[:0], name)
	}
	for !s.has(name) {
		dot := bytes.IndexByte(name, '.')
		if dot < 0 {
			return false
		}
		name = name[dot+1:]
	}
	return true
}

// mayHaveCapitals reports false for most names without capitals. It looks at eight bytes at once, for the bit 0x20,
// which capitals lack and which small letters, digits, dots and dashes have.
func mayHaveCapitals(name []byte) bool {
	if len(name) < 8 {
		return true
	}
	const bitInEach = 0x2020202020202020
	common := binary.LittleEndian.Uint64(name[len(name)-8:])
	for ; len(name) > 8; name = name[8:] {
		common &= binary.LittleEndian.Uint64(name)
	}
	return common&bitInEach != bitInEach
}

// appendLower appends name with its ASCII letters in lower case.
func appendLower(b, name []byte) []byte {
	b = append(b, name...)
	for i := len(b) - len(name); i < len(b); i++ {
		if b[i]-'A' < 26 {
			b[i] += 'a' - 'A'
		}
	}
	return b
}
