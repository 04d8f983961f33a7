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

// allocate returns n zeroed values of T, which must hold no pointers.
func allocate[T entry | bucket | exit | flow.DeepLabels](a *arena, n int) []T {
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

// prefetchBuckets asks the processor to load base[i] for each i in at.
func prefetchBuckets(base *bucket, at []uint32) {
	prefetch.OneLine(unsafe.Pointer(base), unsafe.Sizeof(*base), at)
}

// prefetchEntries does the same for both cache lines of entries.
func prefetchEntries(base *entry, at []uint32) {
	prefetch.TwoLines(unsafe.Pointer(base), unsafe.Sizeof(*base), at)
}

// words views a key as the eight words that it fills.
func words(k *flow.Key) *[8]uint64 { return (*[8]uint64)(unsafe.Pointer(k)) }

// These fail to compile if a size that the layout relies on changes.
var (
	_ [64]byte  = [unsafe.Sizeof(flow.Key{})]byte{}
	_ [128]byte = [unsafe.Sizeof(entry{})]byte{}
	_ [32]byte  = [unsafe.Sizeof(bucket{})]byte{}
)
