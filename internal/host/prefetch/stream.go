package prefetch

import "unsafe"

// Stream copies values without pointers for another core. It goes around the
// caches where it can, so it need not first take each line away from that core.
// Call Fence before telling the other core. The values' size is a multiple of 8.
func Stream[T comparable](to, from []T) {
	if n := min(len(to), len(from)); n > 0 {
		stream(unsafe.Pointer(&to[0]), unsafe.Pointer(&from[0]), uintptr(n)*unsafe.Sizeof(to[0]))
	}
}
