// Package prefetch asks the processor for memory before it is needed, so that
// cache misses overlap.
package prefetch

import "unsafe"

const (
	lead  = 2048
	burst = 512
)

// Ahead serves a reader that walks b from one header to the next, and so would
// wait for each miss in turn. It prefetches a burst, short of end, whenever the
// reader enters a new one on its way from one offset to the next.
func Ahead(b []byte, from, to, end int) {
	if at := to&^(burst-1) + lead; from^to >= burst && at+burst <= end {
		span(b[at : at+burst])
	}
}

// Load asks the processor for some values.
func Load[T comparable](values []T) {
	span(unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(values))), uintptr(len(values))*unsafe.Sizeof(values[0])))
}

// Elements asks the processor for the first cache line of array[i], for each i in at.
func Elements[T comparable](array []T, at []uint32) {
	OneLine(unsafe.Pointer(unsafe.SliceData(array)), unsafe.Sizeof(array[0]), at)
}
