//go:build !amd64 && !arm64

package flowcache

// A prefetch is only a hint, so its portable twin does nothing.

func prefetchBuckets(*bucket, []uint32) {}

func prefetchEntries(*entry, []uint32) {}
