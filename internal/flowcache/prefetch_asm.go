//go:build amd64 || arm64

package flowcache

// prefetchBuckets asks the processor to load base[i] for each i in at.
//
//go:noescape
func prefetchBuckets(base *bucket, at []uint32)

// prefetchEntries asks the processor to load both cache lines of base[i] for
// each i in at.
//
//go:noescape
func prefetchEntries(base *entry, at []uint32)
