//go:build !amd64 && !arm64

package prefetch

// A prefetch is only a hint, so its portable twins do nothing.

import "unsafe"

func span([]byte) {}

// OneLine loads the first cache line of some elements of an array, whose
// elements have that size.
func OneLine(unsafe.Pointer, uintptr, []uint32) {}
