package report

import (
	"cmp"
	"encoding/binary"
	"runtime"
	"testing"

	"flowprobe/internal/lab/testenv"
)

func TestTheSorterAllocatesItsMemoryOnce(t *testing.T) {
	const memory, lines = 64 << 20, 100_000
	for _, limit := range []int{0, lines / 4} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		s := sorter{memory: memory, limit: limit}
		key, line := make([]byte, 4), make([]byte, 1000)
		for i := range uint32(lines) {
			binary.BigEndian.PutUint32(key, i*7919%100) // many keys are equal
			binary.BigEndian.PutUint64(line, uint64(i*7919%100)<<32|uint64(i+1))
			testenv.Must(t, s.add(key, line))
		}
		var last uint64
		var inOrder int
		testenv.Must(t, s.finish(func(line []byte) error {
			if place := binary.BigEndian.Uint64(line); place > last {
				last = place
				inOrder++
			} else if limit == 0 || inOrder < limit {
				t.Fatalf("line %x follows %x", place, last)
			}
			return nil
		}))
		runtime.ReadMemStats(&after)
		testenv.AtLeast(t, "lines in order", inOrder, cmp.Or(limit, lines))
		testenv.AtMost(t, "bytes allocated", after.TotalAlloc-before.TotalAlloc, memory*3/2)
	}
}
