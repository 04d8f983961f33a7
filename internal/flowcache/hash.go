package flowcache

import (
	"math/rand/v2"

	"flowprobe/internal/flow"
)

// hasher has random seeds, so that nobody on the link can aim packets at one bucket.
type hasher struct{ a, b, c uint64 }

func newHasher() hasher { return hasher{rand.Uint64(), rand.Uint64(), rand.Uint64()} }

// wide returns 64 bits of hash. lookup_amd64.s has a copy of wide and key.
func (h hasher) wide(k flow.ShortKey) uint64 {
	return flow.Fold(flow.Fold(k.Addresses^h.a, k.Rest^h.b), h.c)
}

// key returns the hash under which an index holds k.
func (h hasher) key(k flow.ShortKey) uint32 { return uint32(h.wide(k) >> 16) }

// tuple hashes the 5-tuple alone.
func (h hasher) tuple(k flow.ShortKey) uint32 { return h.key(tupleOf(k)) }
