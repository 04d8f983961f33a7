//go:build !amd64 && !arm64

package capture

// A prefetch is only a hint, so its portable twin does nothing.
func prefetch([]byte) {}
