// Package capability tells which privileges the process has, and what to do
// about those that it lacks.
package capability

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Capability is one of Linux's privileges.
type Capability int

// The capabilities that the probe may need.
const (
	SetGID   Capability = unix.CAP_SETGID
	SetUID   Capability = unix.CAP_SETUID
	NetAdmin Capability = unix.CAP_NET_ADMIN
	NetRaw   Capability = unix.CAP_NET_RAW
	SysAdmin Capability = unix.CAP_SYS_ADMIN
	Perfmon  Capability = unix.CAP_PERFMON
	BPF      Capability = unix.CAP_BPF
)

var names = map[Capability]string{
	SetGID: "CAP_SETGID", SetUID: "CAP_SETUID", NetAdmin: "CAP_NET_ADMIN", NetRaw: "CAP_NET_RAW",
	SysAdmin: "CAP_SYS_ADMIN", Perfmon: "CAP_PERFMON", BPF: "CAP_BPF",
}

func (c Capability) String() string { return names[c] }

// sets holds a thread's capability sets as capget has them: 32 capabilities in each element.
type sets [2]unix.CapUserData

func header() *unix.CapUserHeader {
	return &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
}

// Held reports whether the process has the capability. CAP_SYS_ADMIN stands in for CAP_BPF and
// CAP_PERFMON.
func (c Capability) Held() bool {
	var s sets
	if unix.Capget(header(), &s[0]) != nil {
		return false
	}
	has := func(c Capability) bool { return s[c/32].Effective>>(c%32)&1 != 0 }
	return has(c) || (c == BPF || c == Perfmon) && has(SysAdmin)
}

// Missing returns those of the capabilities that the process lacks.
func Missing(needed ...Capability) []Capability {
	return slices.DeleteFunc(slices.Clone(needed), Capability.Held)
}

// Remedy returns advice for the user when an operation that needs these capabilities was not
// permitted.
func Remedy(needed ...Capability) string { return remedy(Missing(needed...), os.Geteuid() == 0) }

func remedy(missing []Capability, root bool) string {
	if len(missing) == 0 {
		const suspects = "a user namespace, a seccomp filter or a security module"
		return "no capability is missing: look for " + suspects + " that forbids it"
	}
	list := make([]string, len(missing))
	for i, c := range missing {
		list[i] = c.String()
	}
	text := list[len(list)-1]
	if len(list) > 1 {
		text = strings.Join(list[:len(list)-1], ", ") + " and " + text
	}
	if root {
		return fmt.Sprintf("grant %s, which this container or service withholds", text)
	}
	return "run as root or grant " + text
}

// Without runs f with no effective capabilities, and then restores them. That affects only the
// calling thread, so f must start no goroutine.
func Without(f func() error) error {
	runtime.LockOSThread() // capabilities belong to threads
	defer runtime.UnlockOSThread()
	var held sets
	if err := unix.Capget(header(), &held[0]); err != nil {
		return os.NewSyscallError("capget", err)
	}
	none := held
	none[0].Effective, none[1].Effective = 0, 0
	if err := unix.Capset(header(), &none[0]); err != nil {
		return os.NewSyscallError("capset", err)
	}
	defer func() { _ = unix.Capset(header(), &held[0]) }() // they are still permitted
	return f()
}

// DropFromThread takes every capability from the calling thread for good, and from the programs that the thread starts.
// It ties the calling goroutine to the thread, so that the thread ends with the goroutine and runs nothing else.
func DropFromThread() error {
	runtime.LockOSThread()
	var none sets // emptying the permitted set empties the ambient set too
	if err := unix.Capset(header(), &none[0]); err != nil {
		return os.NewSyscallError("capset", err)
	}
	if os.Getuid() != 0 && os.Geteuid() != 0 {
		return nil
	}
	// Without no_new_privs, root gets its capabilities back with each program that it starts.
	return os.NewSyscallError("prctl", unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
}
