package netlab

// x/sys has no sendmmsg, so this file makes the system call itself.

import (
	"fmt"
	"net"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Wire is a packet socket that sends whole frames out of an interface. Several goroutines may call Send at once.
type Wire struct{ fd int }

// OpenWire opens an interface of the calling thread's namespace. The caller closes the result.
func OpenWire(name string) (*Wire, error) {
	link, err := net.InterfaceByName(name)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", name, err)
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		if err = unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: link.Index}); err == nil {
			awaitRunning(link.Index)
			return &Wire{fd}, nil
		}
		_ = unix.Close(fd)
	}
	return nil, fmt.Errorf("open %s: %w", name, err)
}

// awaitRunning waits up to two seconds for a link that was just raised: until
// the kernel has noticed its carrier, it discards what is sent.
func awaitRunning(index int) {
	for range 400 {
		if link, err := net.InterfaceByIndex(index); err != nil || link.Flags&net.FlagRunning != 0 {
			return
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	header unix.Msghdr
	sent   uint32
}

// maxRefusals is how many times in a row Send retries, a millisecond apart, when the interface's queue is full.
const maxRefusals = 5000

// Send sends the frames in order. No frame may be empty.
func (w *Wire) Send(frames ...[]byte) error {
	const burst = 256
	var vectors [burst]unix.Iovec
	var headers [burst]mmsghdr
	for chunk := range slices.Chunk(frames, burst) {
		for i, frame := range chunk {
			vectors[i].Base = &frame[0]
			vectors[i].SetLen(len(frame))
			headers[i].header.Iov = &vectors[i]
			headers[i].header.SetIovlen(1)
		}
		for sent, refusals := 0, 0; sent < len(chunk); {
			first, count := unsafe.Pointer(&headers[sent]), uintptr(len(chunk)-sent)
			n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(w.fd), uintptr(first), count, 0, 0, 0)
			switch {
			case errno == 0:
				sent += int(n)
				refusals = 0
			case errno == unix.ENOBUFS && refusals < maxRefusals:
				refusals++
				time.Sleep(time.Millisecond)
			case errno != unix.EINTR:
				return fmt.Errorf("sendmmsg: %w", errno)
			}
		}
	}
	return nil
}

// Close releases the socket.
func (w *Wire) Close() { _ = unix.Close(w.fd) }
