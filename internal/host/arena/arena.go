// Package arena gives large tables anonymous mappings. Unlike the Go heap, they
// are aligned to cache lines, cost nothing until touched, and don't make the
// garbage collector wait until as much garbage has piled up as they are large.
package arena

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Arena owns the mappings that Make has made, until Free. The zero value is ready. It is not safe for concurrent
// use.
type Arena struct {
	// Err is the first failure of Make. A caller can thus make several tables, and check once.
	Err      error
	mappings [][]byte
}

// Make returns n zeroed values of T, which are valid until a.Free. T must hold no pointers, since the garbage
// collector doesn't see them. Make returns nil if it fails or has failed before: see Arena.Err.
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

// Size returns the total size of the mappings in bytes, whether they have been touched or not.
func (a *Arena) Size() (size int) {
	for _, b := range a.mappings {
		size += len(b)
	}
	return size
}

// Free unmaps everything. Any later use of a slice from Make crashes the program.
func (a *Arena) Free() {
	for _, b := range a.mappings {
		_ = unix.Munmap(b) // fails only for a slice that is no mapping
	}
	a.mappings = nil
}
