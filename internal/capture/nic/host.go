package nic

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Kernel returns the kernel's release.
func Kernel() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // it cannot fail
	return unix.ByteSliceToString(name.Release[:])
}

// KernelAtLeast reports whether the kernel has that version or a later one.
func KernelAtLeast(major, minor int) bool {
	var a, b int
	_, _ = fmt.Sscanf(Kernel(), "%d.%d", &a, &b) // an odd release counts as old
	return a > major || a == major && b >= minor
}
