// Package service is what a daemon needs from its host: giving up privileges,
// and talking to systemd.
package service

// Capabilities belong to threads, so they are changed on all of them by raw
// system calls, which take unsafe pointers.

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"flowprobe/internal/host/capability"
)

// User is an account to run as.
type User struct {
	Name, Home string
	uid, gid   int
	groups     []int
}

// LookupUser finds an account in /etc/passwd.
func LookupUser(name string) (*User, error) {
	found, err := user.Lookup(name)
	if err != nil {
		return nil, fmt.Errorf("run as %s: no such user", name)
	}
	u := &User{Name: name, Home: found.HomeDir}
	u.uid, _ = strconv.Atoi(found.Uid) // on Linux they are numbers
	u.gid, _ = strconv.Atoi(found.Gid)
	groups, _ := found.GroupIds() // without them, it has only its own
	for _, text := range groups {
		if gid, err := strconv.Atoi(text); err == nil {
			u.groups = append(u.groups, gid)
		}
	}
	return u, nil
}

// IsCurrent reports whether the process runs as u already.
func (u *User) IsCurrent() bool { return os.Geteuid() == u.uid }

// MakeDir creates a directory that belongs to u, unless dir is empty or exists. Missing parents are
// created too, and belong to the current user.
func (u *User) MakeDir(dir string) error {
	if _, err := os.Stat(dir); dir == "" || err == nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o755); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o750); err != nil || u.IsCurrent() {
		return err
	}
	return os.Lchown(dir, u.uid, u.gid)
}

// prctl calls prctl(2) on every thread. In a build with cgo it fails with ENOTSUP.
func prctl(option, argument uintptr) error {
	if _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, option, argument, 0, 0, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

// Become switches the whole process to u for good, and gives up every capability but those in keep.
func (u *User) Become(keep ...capability.Capability) error {
	var sets [2]unix.CapUserData
	for _, c := range keep {
		sets[c/32].Permitted |= 1 << (c % 32)
		sets[c/32].Effective = sets[c/32].Permitted
	}
	// Empty the bounding set. The call fails past the last capability, or at once without
	// CAP_SETPCAP; no_new_privs then still keeps any capability from being regained.
	for c := uintptr(0); prctl(unix.PR_CAPBSET_DROP, c) == nil; {
		c++
	}
	err := prctl(unix.PR_SET_KEEPCAPS, 1)
	if errors.Is(err, unix.ENOTSUP) && len(keep) == 0 && !u.IsCurrent() && u.uid != 0 {
		// A build with cgo cannot change all threads' capabilities, but leaving root clears them all.
		return u.setIDs()
	}
	if err == nil && !u.IsCurrent() {
		err = u.setIDs()
	}
	if err == nil {
		err = errors.Join(capset(&sets), prctl(unix.PR_SET_KEEPCAPS, 0), prctl(unix.PR_SET_NO_NEW_PRIVS, 1))
	}
	if errors.Is(err, unix.EPERM) {
		needed := append(slices.Clone(keep), capability.SetUID, capability.SetGID)
		return fmt.Errorf("run as %s: %w (%s)", u.Name, unix.EPERM, capability.Remedy(needed...))
	} else if err != nil {
		return fmt.Errorf("run as %s: %w", u.Name, err)
	}
	return nil
}

func (u *User) setIDs() error {
	// The user id comes last, since changing it takes away the right to change the groups.
	return cmp.Or(
		syscall.Setgroups(u.groups),
		syscall.Setresgid(u.gid, u.gid, u.gid),
		syscall.Setresuid(u.uid, u.uid, u.uid),
	)
}

// capset sets the capabilities of every thread.
func capset(sets *[2]unix.CapUserData) error {
	header := &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	_, _, errno := syscall.AllThreadsSyscall(unix.SYS_CAPSET,
		uintptr(unsafe.Pointer(header)), uintptr(unsafe.Pointer(sets)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
