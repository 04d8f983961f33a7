//go:build amd64 || arm64

package capture

// prefetch asks the processor to load b.
//
//go:noescape
func prefetch(b []byte)
