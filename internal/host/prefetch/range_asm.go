//go:build amd64 || arm64

package prefetch

// span asks the processor to load b.
//
//go:noescape
func span(b []byte)
