//go:build !amd64 && !arm64

package prefetch

// A prefetch is only a hint, so these portable versions do nothing.

import "unsafe"

func span([]byte)               {}
func line(unsafe.Pointer)       {}
func lines(_, _ unsafe.Pointer) {}
