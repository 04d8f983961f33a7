//go:build amd64 || arm64

package prefetch

import "unsafe"

// span prefetches every 64th byte of b, starting with the first.
//
//go:noescape
func span(b []byte)

// line prefetches the cache line at p.
//
//go:noescape
func line(p unsafe.Pointer)

// lines prefetches the cache lines at p and q.
//
//go:noescape
func lines(p, q unsafe.Pointer)
