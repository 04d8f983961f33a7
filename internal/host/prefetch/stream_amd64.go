package prefetch

import "unsafe"

// stream copies size bytes, a positive multiple of 8, with non-temporal stores.
//
//go:noescape
func stream(to, from unsafe.Pointer, size uintptr)

// Fence makes what Stream has copied visible to other cores before any later store.
func Fence()
