// Package arena gives large tables anonymous mappings. Unlike the Go heap, they
// are aligned to cache lines, cost nothing until touched, and don't make the
// collector put off its work until as much garbage has piled up.
package arena

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Arena owns mappings. The zero value is ready.
type Arena struct {
	// Err is the first failure, after which Make returns nil.
	Err      error
	mappings [][]byte
}

// Make returns n zeroed values of T, which must hold no pointers.
func Make[T comparable](a *Arena, n int) []T {
	if a.Err != nil {
		return nil
	}
	var zero T
	size := n * int(unsafe.Sizeof(zero))
	b, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		a.Err = fmt.Errorf("reserve %d MB: %w", size>>20, err)
		return nil
	}
	// Huge pages spare a TLB miss per packet. Without them it only runs slower.
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE)
	a.mappings = append(a.mappings, b)
	return unsafe.Slice((*T)(unsafe.Pointer(&b[0])), n)
}

// Size returns the bytes of all that was made.
func (a *Arena) Size() (size int) {
	for _, b := range a.mappings {
		size += len(b)
	}
	return size
}

// Free releases all that was made.
func (a *Arena) Free() {
	for _, b := range a.mappings {
		_ = unix.Munmap(b) // fails only for a slice that is no mapping
	}
	a.mappings = nil
}
