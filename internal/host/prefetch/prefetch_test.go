package prefetch_test

import (
	"math"
	"slices"
	"testing"
	"unsafe"

	"flowprobe/internal/host/prefetch"
	. "flowprobe/internal/lab/testenv"
)

func TestAHintNeitherFaultsNorAllocatesNorWrites(t *testing.T) {
	b, far := make([]byte, 8<<10), []uint32{0, 63, math.MaxUint32}
	Equal(t, "allocations", testing.AllocsPerRun(1, func() {
		for at := range b {
			prefetch.Ahead(b, at, at+88, len(b))
		}
		prefetch.OneLine(unsafe.Pointer(&b[0]), 64, far)
		prefetch.OneLine(unsafe.Pointer(&b[0]), 128, nil)
	}), 0)
	Equal(t, "the highest byte", slices.Max(b), 0)
}
