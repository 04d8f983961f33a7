package flowcache

// This file holds all of the package's unsafe code.

import (
	"unsafe"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

// element is what the cache has arrays of.
type element interface {
	entry | bucket | exit | extra | flow.Addresses | flow.DeepLabels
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
