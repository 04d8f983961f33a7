// Package prefetch asks the CPU for memory before it is needed, so that cache misses overlap. A prefetch is only a
// hint: it never faults, and it does nothing on architectures other than amd64 and arm64. The package also copies
// data that is meant for another core.
package prefetch

import "unsafe"

const (
	// Lead is how many bytes a reader keeps prefetched beyond its position.
	Lead = 2048
	// burst is how much further Ahead goes, so that it is not needed for every header.
	burst = 512
)

// Ahead serves a reader that walks b from one header to the next, and so would wait for each cache miss in turn.
// The reader is at offset at, and b is prefetched up to offset fetched. The reader calls Ahead when fewer than Lead
// bytes lie between the two. Ahead prefetches more, and returns the new value of fetched.
func Ahead(b []byte, at, fetched int) int {
	from, to := max(at, fetched), at+Lead+burst
	if from < len(b) {
		span(b[from:min(to, len(b))])
	}
	return to
}

// Load prefetches the memory of a slice.
func Load[T comparable](values []T) {
	first := (*byte)(unsafe.Pointer(unsafe.SliceData(values)))
	span(unsafe.Slice(first, uintptr(len(values))*unsafe.Sizeof(values[0])))
}

// One prefetches the first cache line of a value.
func One[T comparable](value *T) { line(unsafe.Pointer(value)) }

// Two prefetches the first cache line of each of two values, for the cost of one call.
func Two[A, B comparable](a *A, b *B) { lines(unsafe.Pointer(a), unsafe.Pointer(b)) }
