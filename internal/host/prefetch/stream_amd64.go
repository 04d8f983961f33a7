package prefetch

import "unsafe"

//go:noescape
func stream(to, from unsafe.Pointer, size uintptr)

// Fence keeps what Stream has copied before any later store.
func Fence()
