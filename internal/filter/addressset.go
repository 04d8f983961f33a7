package filter

// This file has the set of addresses. It is used as those in set.go are.

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"
)

// addressSet is a set of ranges of addresses, of both families.
type addressSet struct {
	ipv4 ipv4Set
	ipv6 ipv6Set
}

// allAddresses has every address.
var allAddresses = func() *addressSet {
	s := &addressSet{}
	s.addPrefix(netip.MustParsePrefix("0.0.0.0/0"))
	s.addPrefix(netip.MustParsePrefix("::/0"))
	s.finish()
	return s
}()

// lastOf returns the highest address of a prefix.
func lastOf(p netip.Prefix) netip.Addr {
	if p.Addr().Is4() {
		var b [4]byte
		binary.BigEndian.PutUint32(b[:], toUint32(p.Addr())|^uint32(0)>>p.Bits())
		return netip.AddrFrom4(b)
	}
	var b [16]byte
	n, mask := toUint128(p.Addr()), maskOf(p.Bits())
	binary.BigEndian.PutUint64(b[:], n.high|^mask.high)
	binary.BigEndian.PutUint64(b[8:], n.low|^mask.low)
	return netip.AddrFrom16(b)
}

func toUint32(addr netip.Addr) uint32 {
	b := addr.As4()
	return binary.BigEndian.Uint32(b[:])
}

// add adds the addresses from first to last, which are of one family.
func (s *addressSet) add(first, last netip.Addr) {
	if first.Is4() {
		s.ipv4.ranges = append(grown(s.ipv4.ranges, 1), range4{toUint32(first), toUint32(last)})
	} else {
		s.ipv6.ranges = append(grown(s.ipv6.ranges, 1), range6{toUint128(first), toUint128(last)})
	}
}

func (s *addressSet) addPrefix(p netip.Prefix) { s.add(p.Addr(), lastOf(p)) }

func (s *addressSet) finish() {
	s.ipv4.finish()
	s.ipv6.finish()
}

// has reports whether the set has an address, which may be the zero Addr.
func (s *addressSet) has(addr netip.Addr) bool {
	if addr.Is4() {
		return s.ipv4.has(toUint32(addr))
	}
	return addr.IsValid() && s.ipv6.has(toUint128(addr))
}

// hasInTuple is has for an address as a flow.Tuple keeps it.
func (s *addressSet) hasInTuple(version uint8, addr *[16]byte) bool {
	if version == 4 {
		return s.ipv4.has(binary.BigEndian.Uint32(addr[:]))
	}
	return version == 6 && s.ipv6.has(uint128At(addr[:]))
}

// hasFamily reports whether the set has any address of an IP version.
func (s *addressSet) hasFamily(version uint8) bool {
	return version == 4 && len(s.ipv4.ranges) > 0 || version == 6 && len(s.ipv6.ranges) > 0
}

type range4 struct{ first, last uint32 }

// ipv4Set finds an address among few ranges by bisection. For many it has bitmaps, which take no sorting to make and
// at most four loads to search, however the addresses lie. A block is a /24.
type ipv4Set struct {
	ranges []range4 // as they were added
	few    numberSet

	touched bitmap   // the blocks of which the set has any address; nil for few ranges
	partial bitmap   // those that a range covers only in part, and no range wholly
	ranks   []uint32 // for each word of partial that is not 0, the number of bits before it
	leaves  bitmap   // 256 bits for each block in partial, in their order
}

const (
	manyRanges = 1024
	blocks     = 1 << 24
)

func (s *ipv4Set) finish() {
	if len(s.ranges) < manyRanges {
		for _, r := range s.ranges {
			s.few.add(uint64(r.first), uint64(r.last))
		}
		s.few.finish()
		return
	}
	s.markBlocks()
	s.ranks = make([]uint32, blocks/64)
	count := 0
	for i, word := range s.partial {
		if word != 0 {
			s.partial[i] &^= s.touched[i] // so far, touched has the whole blocks
			s.touched[i] |= word
			s.ranks[i] = uint32(count)
			count += bits.OnesCount64(s.partial[i])
		}
	}
	s.leaves = make(bitmap, count*256/64)
	clear(s.leaves) // a fresh page that is read before it is written would fault twice
	for _, r := range s.ranges {
		s.markInBlock(r.first, min(r.last, r.first|0xff))
		if r.last>>8 != r.first>>8 {
			s.markInBlock(r.last&^0xff, r.last)
		}
	}
}

// markBlocks puts the blocks that a range covers wholly into touched, and the other blocks at its ends into partial.
func (s *ipv4Set) markBlocks() {
	s.touched, s.partial = make(bitmap, blocks/64), make(bitmap, blocks/64)
	var wide numberSet // these are merged first, or a list of nothing but /1s would take minutes
	for _, r := range s.ranges {
		for _, block := range [2]uint32{r.first >> 8, r.last >> 8} {
			s.partial[block/64] |= 1 << (block % 64)
		}
		switch first, end := (uint64(r.first)+0xff)>>8, (uint64(r.last)+1)>>8; {
		case end > first+4096:
			wide.add(first, end-1)
		case end > first:
			s.touched.setRange(first, end-1)
		}
	}
	wide.finish()
	for _, r := range wide.ranges {
		s.touched.setRange(r.low, r.high)
	}
}

// markInBlock adds addresses of one block to its leaf, if it has one.
func (s *ipv4Set) markInBlock(first, last uint32) {
	if s.partial.has(uint64(first >> 8)) {
		bit := s.leafBit(first)
		s.leaves.setRange(bit, bit+uint64(last-first))
	}
}

// leafBit returns the place in leaves of an address whose block is in partial.
func (s *ipv4Set) leafBit(addr uint32) uint64 {
	block := addr >> 8
	rank := uint64(s.ranks[block/64]) + uint64(bits.OnesCount64(s.partial[block/64]&(1<<(block%64)-1)))
	return rank<<8 | uint64(addr&0xff)
}

func (s *ipv4Set) has(addr uint32) bool {
	if s.touched == nil {
		return s.few.has(uint64(addr))
	}
	block := uint64(addr >> 8)
	return s.touched.has(block) && (!s.partial.has(block) || s.leaves.has(s.leafBit(addr)))
}

type uint128 struct{ high, low uint64 }

func uint128At(b []byte) uint128 {
	return uint128{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}
}

func toUint128(addr netip.Addr) uint128 {
	b := addr.As16()
	return uint128At(b[:])
}

// maskOf returns the mask of a prefix length.
func maskOf(length int) uint128 {
	return uint128{^(^uint64(0) >> length), ^(^uint64(0) >> max(length-64, 0))}
}

func (a uint128) less(b uint128) bool { return a.high < b.high || a.high == b.high && a.low < b.low }

// prefixHash returns a hash of the first length bits.
func (a uint128) prefixHash(length int) uint64 {
	mask := maskOf(length)
	high, low := bits.Mul64(a.high&mask.high^0x9e3779b97f4a7c15, a.low&mask.low^0xbf58476d1ce4e5b9+uint64(length))
	high, low = bits.Mul64(high^low, 0x94d049bb133111eb)
	return high ^ low
}

type range6 struct{ first, last uint128 }

// ipv6Set finds an address by bisection. A Bloom filter spares most addresses that search. It has the prefix that the
// addresses of each range share, cut to a multiple of 16 bits so that few lengths have to be tried.
type ipv6Set struct {
	ranges  []range6 // after finish, they are sorted and do not overlap
	lengths []int    // of the prefixes in bloom
	bloom   bloomFilter
}

func (s *ipv6Set) finish() {
	s.bloom = newBloomFilter(len(s.ranges))
	for _, r := range s.ranges {
		shared := bits.LeadingZeros64(r.first.high ^ r.last.high)
		if shared == 64 {
			shared += bits.LeadingZeros64(r.first.low ^ r.last.low)
		}
		if shared &^= 15; !slices.Contains(s.lengths, shared) {
			s.lengths = append(s.lengths, shared)
		}
		s.bloom.add(r.first.prefixHash(shared))
	}
	slices.SortFunc(s.ranges, func(a, b range6) int {
		if a.first.high != b.first.high {
			return cmp.Compare(a.first.high, b.first.high)
		}
		return cmp.Compare(a.first.low, b.first.low)
	})
	merged := s.ranges[:0]
	for _, r := range s.ranges {
		if last := len(merged) - 1; last < 0 || merged[last].last.less(r.first) {
			merged = append(merged, r)
		} else if merged[last].last.less(r.last) {
			merged[last].last = r.last
		}
	}
	s.ranges = merged
}

func (s *ipv6Set) has(addr uint128) bool {
	for _, length := range s.lengths {
		if s.bloom.mayHave(addr.prefixHash(length)) {
			return s.search(addr)
		}
	}
	return false
}

// search bisects the ranges, of which there is at least one.
func (s *ipv6Set) search(addr uint128) bool {
	ranges := s.ranges
	for len(ranges) > 1 {
		if half := len(ranges) / 2; addr.less(ranges[half].first) {
			ranges = ranges[:half]
		} else {
			ranges = ranges[half:]
		}
	}
	return !addr.less(ranges[0].first) && !ranges[0].last.less(addr)
}
