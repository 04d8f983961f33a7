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
	var hasMajor, hasMinor int
	_, _ = fmt.Sscanf(Kernel(), "%d.%d", &hasMajor, &hasMinor) // a release that cannot be parsed counts as old
	return hasMajor > major || hasMajor == major && hasMinor >= minor
}
