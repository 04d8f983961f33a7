//go:build !amd64 && !arm64

package prefetch

// A prefetch is only a hint, so its portable twin does nothing.
func span([]byte) {}
