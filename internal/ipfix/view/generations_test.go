package view

import (
	"testing"

	"flowprobe/internal/lab/testenv"
)

func TestGenerationsForgetTheOldestAndSaySo(t *testing.T) {
	const size = 4
	var g generations[uint64]
	for i := range uint64(2*size + 1) {
		testenv.Equal(t, "forgot", g.put(flowHash{i}, i, size), i == 2*size)
	}
	for i := range uint64(2*size + 1) {
		_, found := g.take(flowHash{i})
		testenv.Equal(t, "found", found, i >= size)
	}
	testenv.Equal(t, "entries left", len(g.recent)+len(g.older), 0)
}
