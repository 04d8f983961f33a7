package prefetch_test

import (
	"slices"
	"testing"

	"flowprobe/internal/host/prefetch"
	. "flowprobe/internal/lab/testenv"
)

func TestAHintNeitherFaultsNorAllocatesNorWrites(t *testing.T) {
	b := make([]byte, 8<<10)
	Equal(t, "allocations", testing.AllocsPerRun(1, func() {
		for at := range b {
			prefetch.Ahead(b, at, at+88)
		}
		prefetch.One(&b[0])
		prefetch.Two(&b[64], (*int)(nil))
	}), 0)
	Equal(t, "the highest byte", slices.Max(b), 0)
}

func TestStreamCopiesNoMoreThanCopy(t *testing.T) {
	to := make([][3]uint64, 4)
	prefetch.Stream(to[:0], [][3]uint64{{9}})
	prefetch.Stream(to[1:], [][3]uint64{{1, 2, 3}, {4, 5, 6}})
	prefetch.Fence()
	prefetch.Load(to)
	Equal(t, "values", [4][3]uint64(to), [4][3]uint64{{}, {1, 2, 3}, {4, 5, 6}, {}})
}
