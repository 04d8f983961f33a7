package flowcache

// This file holds all of the package's unsafe code.

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

// arena owns anonymous mappings. Unlike the Go heap, they are aligned to cache
// lines, cost nothing until touched, and don't make the collector put off its
// work until as much garbage has piled up.
type arena struct {
	mappings [][]byte
	err      error // the first failure
}

// element is what the cache has arrays of.
type element interface {
	entry | bucket | exit | extra | flow.Addresses | flow.DeepLabels
}

// allocate returns n zeroed values of T, which must hold no pointers.
func allocate[T element](a *arena, n int) []T {
	if a.err != nil {
		return nil
	}
	var zero T
	size := n * int(unsafe.Sizeof(zero))
	b, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		a.err = fmt.Errorf("reserve %d MB for the flow cache: %w (lower --max-flows)", size>>20, err)
		return nil
	}
	// Huge pages spare a TLB miss per packet. Without them it only runs slower.
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE)
	a.mappings = append(a.mappings, b)
	return unsafe.Slice((*T)(unsafe.Pointer(&b[0])), n)
}

func (a *arena) free() {
	for _, b := range a.mappings {
		_ = unix.Munmap(b) // fails only for a slice that is no mapping
	}
	a.mappings = nil
}

// prefetchAll asks the processor to load array[i] for each i in at.
func prefetchAll[T element](array []T, at []uint32) {
	prefetch.OneLine(unsafe.Pointer(unsafe.SliceData(array)), unsafe.Sizeof(array[0]), at)
}

// These fail to compile if a size that the layout relies on changes.
var (
	_ [64]byte = [unsafe.Sizeof(entry{})]byte{}
	_ [32]byte = [unsafe.Sizeof(bucket{})]byte{}
)
