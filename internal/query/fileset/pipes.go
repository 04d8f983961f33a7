package fileset

// This file keeps copies of pipes, for the commands that read their input twice.

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
)

// previewPause is how long a pipe must be silent for a preview with Set.PreviewToPause to end.
const previewPause = time.Second

// pipeCopy is what has come from a pipe so far, in a file without a name, so that even a crash leaves nothing behind.
type pipeCopy struct {
	name string // of the pipe, as the user gave it
	file *os.File
	size int64
	rest *os.File // the pipe; nil once it has ended
}

// copyPipes replaces each pipe that the user has named in paths by the path of a copy, which can be read many times.
func (s *Set) copyPipes(paths []string) error {
	for i, path := range paths {
		c := s.pipeCopies[path]
		if c == nil && osfile.IsStream(path) && !s.listing.Found(path) {
			var err error
			if c, err = newPipeCopy(path); err != nil {
				return fmt.Errorf("read %s: %w", path, err)
			}
			if s.pipeCopies == nil {
				s.pipeCopies = map[string]*pipeCopy{}
			}
			paths[i] = fmt.Sprint("/proc/self/fd/", c.file.Fd())
			s.pipeCopies[paths[i]] = c
		}
		if c != nil {
			if err := c.fill(s.PreviewToPause); err != nil {
				return fmt.Errorf("read %s: %w", c.name, err)
			}
		}
	}
	return nil
}

func newPipeCopy(path string) (*pipeCopy, error) {
	in, err := filereader.Open(path)
	if err != nil {
		return nil, err
	}
	f, err := os.CreateTemp("", "probe-")
	if err != nil {
		return nil, err
	}
	return &pipeCopy{name: path, file: f, rest: in}, os.Remove(f.Name())
}

// fill copies the pipe to its end or, with toPause, until it pauses after its first bytes.
func (c *pipeCopy) fill(toPause bool) error {
	buffer := make([]byte, 64<<10)
	for c.rest != nil && (!toPause || c.size == 0 || osfile.AwaitInput(c.rest, previewPause)) {
		n, readErr := c.rest.Read(buffer)
		if _, err := c.file.Write(buffer[:n]); err != nil {
			return err
		}
		c.size += int64(n)
		if errors.Is(readErr, io.EOF) {
			c.rest = nil
		} else if readErr != nil {
			return readErr
		}
	}
	return nil
}

// HasPipeCopies reports whether a preview has replaced a pipe by a copy.
func (s *Set) HasPipeCopies() bool { return len(s.pipeCopies) > 0 }

// HasPausedPipe reports whether a preview has seen only the start of a pipe; see PreviewToPause.
func (s *Set) HasPausedPipe() bool {
	for _, c := range s.pipeCopies {
		if c.rest != nil {
			return true
		}
	}
	return false
}
