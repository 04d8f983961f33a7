package flowcache

import "unsafe"

// An entry must fill one cache line, and a bucket half of one. These fail to compile if either size changes.
var (
	_ [64]byte = [unsafe.Sizeof(entry{})]byte{}
	_ [32]byte = [unsafe.Sizeof(bucket{})]byte{}
)
