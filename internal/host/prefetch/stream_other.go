//go:build !amd64

package prefetch

import "unsafe"

func stream(to, from unsafe.Pointer, size uintptr) {
	copy(unsafe.Slice((*byte)(to), size), unsafe.Slice((*byte)(from), size))
}

// Fence does nothing here, since Stream uses ordinary stores.
func Fence() {}
