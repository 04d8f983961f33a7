//go:build amd64 || arm64

package prefetch

import "unsafe"

// span asks the processor to load b.
//
//go:noescape
func span(b []byte)

// OneLine loads the first cache line of some elements of an array, whose
// elements have that size.
//
//go:noescape
func OneLine(base unsafe.Pointer, size uintptr, at []uint32)
