// Package prefetch asks the processor for memory before it is needed, so that
// cache misses overlap.
package prefetch

import "unsafe"

const (
	// Lead is how many bytes a reader keeps prefetched before it.
	Lead  = 2048
	burst = 512
)

// Ahead serves a reader that walks b from one header to the next, and so would wait
// for each miss in turn. The reader is at offset at, and calls Ahead once fewer than Lead
// bytes are prefetched, up to offset fetched. Ahead prefetches more, and returns the new offset.
func Ahead(b []byte, at, fetched int) int {
	from, to := max(at, fetched), at+Lead+burst
	if from < len(b) {
		span(b[from:min(to, len(b))])
	}
	return to
}

// Load asks the processor for some values.
func Load[T comparable](values []T) {
	span(unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(values))), uintptr(len(values))*unsafe.Sizeof(values[0])))
}

// One asks the CPU for the first cache line of a value.
func One[T comparable](value *T) { line(unsafe.Pointer(value)) }

// Two does the same for two values, in one call.
func Two[A, B comparable](a *A, b *B) { lines(unsafe.Pointer(a), unsafe.Pointer(b)) }
