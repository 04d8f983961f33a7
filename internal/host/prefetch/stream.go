package prefetch

import "unsafe"

// Stream is like copy, for values that another core will read. Where it can, it uses stores that bypass the caches,
// so it need not first take each cache line away from that core. Call Fence before signalling the other core. T
// must hold no pointers, and its size must be a multiple of 8.
func Stream[T comparable](to, from []T) {
	if n := min(len(to), len(from)); n > 0 {
		stream(unsafe.Pointer(&to[0]), unsafe.Pointer(&from[0]), uintptr(n)*unsafe.Sizeof(to[0]))
	}
}
