package meter

import (
	"flowprobe/internal/capture"
	"flowprobe/internal/packet"
)

// Source is a stream of frames. One goroutine owns it; only Stop may be called
// from others.
type Source interface {
	// Read fills frames and returns how many it has filled. Their data is valid until the next call. If there are
	// no frames it returns 0, after waiting briefly if wait is set. At the end it returns 0 and io.EOF.
	Read(frames []packet.Frame, wait bool) (int, error)
	// Now returns the time up to which all frames have been read. It is called after Read has returned no frames.
	Now() int64
	// Stop ends the stream. Frames that are already captured are still read.
	Stop()
}

// fileSource is a Source that reads capture files, whose frames' times may be damaged.
type fileSource interface {
	// Current returns a number that tells the capture of the latest frames from the others, and its path.
	Current() (number int, path string)
}

// liveSource is a Source that knows what it has lost.
type liveSource interface {
	// Status returns the losses so far, and the clock skew. It may cost a system call.
	Status() capture.Status
}

// ringSource is a Source that loses frames if it is read too slowly.
type ringSource interface {
	// Backlog returns how full the ring is. It is called after every Read.
	Backlog() capture.Backlog
}
