package osfile

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// AwaitInput waits for at most limit until a read of f would not block, and reports whether that is so.
func AwaitInput(f *os.File, limit time.Duration) bool { return poll(f, unix.POLLIN, limit) != 0 }

// HasNoReader reports whether f is a pipe, a socket or a terminal whose other end has been closed.
func HasNoReader(f *os.File) bool { return poll(f, 0, 0)&(unix.POLLERR|unix.POLLHUP) != 0 }

// poll returns the events of f that occur within limit. It returns POLLNVAL if f cannot be polled.
func poll(f *os.File, events int16, limit time.Duration) int16 {
	fds := []unix.PollFd{{Fd: int32(f.Fd()), Events: events}}
	for deadline := time.Now().Add(limit); ; {
		_, err := unix.Poll(fds, int(max(time.Until(deadline).Milliseconds(), 0)))
		if err == nil {
			return fds[0].Revents
		} else if !errors.Is(err, unix.EINTR) {
			return unix.POLLNVAL
		}
	}
}

// WidenPipe asks for a larger buffer in the pipe f, so that its reader and writer take turns less often.
func WidenPipe(f *os.File) {
	const size = 1 << 20 // the most that Linux grants by default
	if now, err := unix.FcntlInt(f.Fd(), unix.F_GETPIPE_SZ, 0); err == nil && now < size {
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETPIPE_SZ, size) // a refusal only costs time
	}
}
