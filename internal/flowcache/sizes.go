package flowcache

import "unsafe"

// These fail to compile if a size that the layout relies on changes.
var (
	_ [64]byte = [unsafe.Sizeof(entry{})]byte{}
	_ [32]byte = [unsafe.Sizeof(bucket{})]byte{}
)
