package meter

import (
	"flowprobe/internal/capture"
	"flowprobe/internal/packet"
)

// Source is a stream of frames. One goroutine owns it; only Stop may be called
// from others.
type Source interface {
	// Read fills frames and returns how many. Their data is valid until the
	// next call. It returns 0 when there are none, after a moment if wait is
	// set, and 0 with io.EOF at the end.
	Read(frames []packet.Frame, wait bool) (int, error)
	// Now returns the time up to which all frames have been read. It is asked
	// when Read had none.
	Now() int64
	// Stop ends the stream. Frames that are already captured are still read.
	Stop()
}

// liveSource is a Source that knows what it has lost.
type liveSource interface {
	// Status may cost a system call.
	Status() capture.Status
}

// ringSource is a Source that loses frames if it is read too slowly.
type ringSource interface {
	Backlog() capture.Backlog
}
