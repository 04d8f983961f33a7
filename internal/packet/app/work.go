package app

import "unsafe"

// workCounter counts the work that one side of a flow has cost. It takes three octets, so that a side fits in
// half a cache line, and it saturates above maxWork.
type workCounter [3]byte

const maxWorkCount = 1<<24 - 1

// These fail to compile if the counter cannot exceed maxWork, or if the size of a side changes.
var (
	_ uint     = maxWorkCount - (maxWork + 1)
	_ [32]byte = [unsafe.Sizeof(side{})]byte{}
)

// add adds n to the counter, and returns the total.
func (c *workCounter) add(n uint32) uint32 {
	total := uint32(c[0]) | uint32(c[1])<<8 | uint32(c[2])<<16
	total = min(total+n, maxWorkCount)
	*c = workCounter{byte(total), byte(total >> 8), byte(total >> 16)}
	return total
}
