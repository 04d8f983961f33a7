package flowcache

import (
	"iter"
	"math/bits"
)

const (
	bucketSlots = 6
	lowBits     = 0x0000_0101_0101_0101 // the lowest bit of each tag
	highBits    = lowBits << 7
	oneSpill    = 1 << 48 // the unit of a bucket's spill count
	maxSpill    = 0xffff
)

// bucket is half a cache line of the index.
type bucket struct {
	// The low six octets are the slots' tags: seven bits of the hash under a
	// set high bit, or zero if the slot is free. The top 16 bits are the spill
	// count: the entries that found this bucket full and moved on. A search stops where
	// that count is zero, so removal needs no tombstones.
	tags  uint64
	slots [bucketSlots]uint32 // entry ids
}

// index is a hash table from hashes to entry ids. It holds no keys, so the caller compares the key of each
// candidate. Its length is even, and the caller never lets it fill up.
type index []bucket

// The highest load of Cache.index and of Cache.byTuple, in percent. The first is lower because every packet
// searches it. At 60, one search in eight for a new flow goes on to another cache line.
const indexLoad, byTupleLoad = 46, 60

// bucketsFor returns an even number of buckets that holds the entries at the given load.
func bucketsFor(entries, load int) int { return (entries*100/(load*bucketSlots) + 3) &^ 1 }

// home returns the bucket at which a search for hash begins.
func (x index) home(hash uint32) uint32 { return uint32(uint64(hash) * uint64(len(x)) >> 32) }

// after returns the bucket to try after b, on the way from home. The other half of
// a cache line comes before the next line.
func (x index) after(b, home uint32) uint32 {
	if (b^home)&1 == 0 {
		return b ^ 1
	}
	b = (b ^ 1) + 2
	if int(b) >= len(x) {
		return b & 1
	}
	return b
}

func tag(hash uint32) uint64 { return uint64(hash&0x7f | 0x80) }

// match returns the high bits of the tags that may belong to hash. It can name
// a wrong slot too, but never a free one.
func (b *bucket) match(hash uint32) uint64 {
	diff := b.tags ^ tag(hash)*lowBits
	return (diff - lowBits) &^ diff & highBits
}

// firstSlot returns the lowest slot in a mask of tags' high bits, or 8 if the mask is 0.
func firstSlot(mask uint64) int { return bits.TrailingZeros64(mask) >> 3 }

// guess returns the likeliest entry for hash in this bucket, or none.
func (b *bucket) guess(hash uint32) uint32 {
	if m := b.match(hash); m != 0 {
		return b.slots[firstSlot(m)]
	}
	return none
}

// guess returns the likeliest entry for hash, or none. It looks only at the cache line of the home bucket.
func (x index) guess(home, hash uint32) uint32 {
	id := x[home].guess(hash)
	if id == none && x[home].tags >= oneSpill {
		id = x[home^1].guess(hash)
	}
	return id
}

// surelyLacks reports whether the home bucket alone shows that nothing was inserted under hash. False proves
// nothing.
func (x index) surelyLacks(hash uint32) bool {
	b := &x[x.home(hash)]
	return b.match(hash)|b.tags/oneSpill == 0
}

// candidates yields every entry that may have been inserted under hash.
func (x index) candidates(hash uint32) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		home := x.home(hash)
		at := home
		for range x {
			b := &x[at]
			for m := b.match(hash); m != 0; m &= m - 1 {
				if !yield(b.slots[firstSlot(m)]) {
					return
				}
			}
			if b.tags < oneSpill {
				return
			}
			at = x.after(at, home)
		}
	}
}

// insert adds id under hash, in the first bucket with a free slot.
func (x index) insert(hash, id uint32) {
	home := x.home(hash)
	for at := home; ; at = x.after(at, home) {
		b := &x[at]
		if slot := firstSlot(^b.tags & highBits); slot < bucketSlots {
			b.tags |= tag(hash) << (8 * slot)
			b.slots[slot] = id
			return
		}
		if b.tags/oneSpill != maxSpill { // a saturated count stays so
			b.tags += oneSpill
		}
	}
}

// remove takes out id, which must have been inserted under hash.
func (x index) remove(hash, id uint32) {
	home := x.home(hash)
	for at := home; ; at = x.after(at, home) {
		b := &x[at]
		for m := b.match(hash); m != 0; m &= m - 1 {
			if slot := firstSlot(m); b.slots[slot] == id {
				b.tags &^= 0xff << (8 * slot)
				return
			}
		}
		if b.tags/oneSpill != maxSpill {
			b.tags -= oneSpill
		}
	}
}
