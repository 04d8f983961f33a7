package osfile

import (
	"errors"
	"fmt"
	"log/slog"
	"os"

	"golang.org/x/sys/unix"
)

// Lock is an advisory lock that keeps other probes out of a directory. One goroutine owns it, and
// closes it.
type Lock struct {
	dir  string
	file *os.File
}

// LockDir creates a directory if need be, checks that it is writable, and locks it until Close. It
// fails at once if another probe holds the lock.
func LockDir(dir string) (*Lock, error) {
	err := os.MkdirAll(dir, 0o750)
	if err == nil {
		err = unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK|unix.X_OK, unix.AT_EACCESS)
	}
	var file *os.File
	if err == nil {
		file, err = openDir(dir)
	}
	if err == nil {
		if err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
			_ = file.Close()
		}
	}
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = errors.New("another probe is writing there")
	}
	if err != nil {
		return nil, fmt.Errorf("use directory %s: %w", dir, Cause(err))
	}
	return &Lock{dir, file}, nil
}

// Renew creates and locks the directory again, and logs a warning, if someone has moved or removed
// it. It reports whether it did so.
func (l *Lock) Renew() (renewed bool, err error) {
	named, _ := os.Stat(l.dir) // if either call fails, SameFile reports false
	held, _ := l.file.Stat()
	if os.SameFile(named, held) {
		return false, nil
	}
	fresh, err := LockDir(l.dir)
	if err != nil {
		return false, err
	}
	slog.Warn("the folder was moved or removed: going on in a new one", "dir", l.dir)
	l.Close()
	*l = *fresh
	return true, nil
}

// Close releases the lock.
func (l *Lock) Close() { _ = l.file.Close() }
