//go:build amd64 || arm64

package prefetch

import "unsafe"

// span asks the processor to load b.
//
//go:noescape
func span(b []byte)

//go:noescape
func line(p unsafe.Pointer)

//go:noescape
func lines(p, q unsafe.Pointer)
