package filereader

// This file is about input that is still being written: pipes and open files.

import (
	"fmt"
	"io"
)

// ErrUnfinished takes the place of io.EOF, which it matches, at the end of a file that is still being written.
// A message or a compressed block that ends early there is left out, and is no damage.
var ErrUnfinished = fmt.Errorf("the file is unfinished: %w", io.EOF)

// Unfinished returns a Reader that ends with ErrUnfinished where in ends.
func Unfinished(in io.Reader) io.Reader { return io.MultiReader(in, unfinishedEnd{}) }

type unfinishedEnd struct{}

func (unfinishedEnd) Read([]byte) (int, error) { return 0, ErrUnfinished }

// Stream is input whose Read may wait for a writer. Its reader passes on all that is whole before it waits.
type Stream interface {
	io.Reader
	// IsPaused reports whether Read may have to wait.
	IsPaused() bool
}
