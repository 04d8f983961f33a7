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

// One asks the CPU for the first cache line of a value.
func One[T comparable](value *T) { line(unsafe.Pointer(value)) }

// Two does the same for two values, in one call.
func Two[A, B comparable](a *A, b *B) { lines(unsafe.Pointer(a), unsafe.Pointer(b)) }
