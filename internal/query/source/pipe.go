package source

// This file notices when a pipe pauses.

import (
	"io"
	"os"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
)

// pauseLength is how long a pipe may keep its reader waiting before that counts as a pause. The waits add up, so that
// a steady trickle has pauses too.
const pauseLength = 100 * time.Millisecond

// pipe is a filereader.Stream that has the Source publish its records before each long wait.
type pipe struct {
	start  io.LimitedReader // what was taken from file earlier
	file   *os.File
	source *Source
	waited time.Duration // since the last pause
}

func (p *pipe) IsPaused() bool {
	if p.start.N > 0 {
		return false
	}
	began := time.Now()
	isReadable := osfile.AwaitInput(p.file, pauseLength-p.waited)
	p.waited += time.Since(began)
	return !isReadable
}

func (p *pipe) Read(b []byte) (n int, err error) {
	defer func() { p.source.BytesRead.Add(int64(n)) }()
	if p.start.N > 0 {
		return p.start.Read(b)
	}
	if p.IsPaused() {
		p.waited = 0
		if !p.source.pause() {
			return 0, filereader.ErrUnfinished
		}
	}
	return p.file.Read(b)
}

// ReadPipe passes on the records in start, which the caller has taken from the pipe f, and then those in the rest of f.
// start may be zero. ReadPipe calls OnPause whenever f pauses. It is left to the caller to apply FileError.
func (s *Source) ReadPipe(path string, start io.LimitedReader, f *os.File) error {
	osfile.WidenPipe(f)
	return s.ReadContent(path, &pipe{start: start, file: f, source: s})
}

// pause delivers the records that the workers hold, and calls OnPause. It reports whether the reading goes on.
func (s *Source) pause() bool {
	if s.pool != nil {
		s.pool.Drain()
	}
	if s.current.stopCause == nil && s.OnPause != nil {
		if err := s.OnPause(); err != nil {
			s.current.stop(err)
		}
	}
	return s.current.stopCause == nil
}
