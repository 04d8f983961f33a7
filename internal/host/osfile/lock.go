package osfile

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// LockDir creates a folder if need be, checks that it is writable, and keeps other
// probes out of it until the result is closed.
func LockDir(dir string) (*os.File, error) {
	err := os.MkdirAll(dir, 0o750)
	if err == nil {
		err = unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK|unix.X_OK, unix.AT_EACCESS)
	}
	var lock *os.File
	if err == nil {
		lock, err = os.Open(dir)
	}
	if err == nil {
		if err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
			_ = lock.Close()
		}
	}
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = errors.New("another probe is writing there")
	}
	if err != nil {
		return nil, fmt.Errorf("use folder %s: %w", dir, Cause(err))
	}
	return lock, nil
}
