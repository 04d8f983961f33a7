package filereader

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/osfile"
)

// Read passes on the records of a file; "-" is standard input. It reports
// damage to onDamage, and returns an error if the file cannot be read at all.
func Read(path string, onRecord func(*ipfix.Record), onDamage func(error)) error {
	f := os.Stdin
	if path != "-" {
		var err error
		if f, err = os.Open(path); err != nil {
			return fmt.Errorf("read %s: %w", path, osfile.Cause(err))
		}
		defer func() { _ = f.Close() }() // nothing was written
	}
	in := bufio.NewReaderSize(f, 2*ipfix.MaxMessage)
	offset := 0
	session := ipfix.Session{OnRecord: onRecord, OnProblem: func(err error) {
		onDamage(fmt.Errorf("read %s: message at byte %d: %w", path, offset, err))
	}}
	for {
		message, err := peekMessage(in)
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil && offset == 0 && !errors.Is(err, errCut):
			return fmt.Errorf("read %s: not an IPFIX file: %w", path, osfile.Cause(err))
		case err != nil:
			session.OnProblem(err)
			return nil
		}
		session.Decode(message)
		n, _ := in.Discard(len(message)) // they are in the buffer
		offset += n
	}
}

var errCut = errors.New("the file ends in the middle of it")

func peekMessage(in *bufio.Reader) ([]byte, error) {
	b, err := in.Peek(ipfix.HeaderLength)
	if err == nil {
		var h ipfix.Header
		if h, err = ipfix.ParseHeader(b); err == nil {
			b, err = in.Peek(h.Length)
		}
	}
	if errors.Is(err, io.EOF) && len(b) > 0 {
		err = errCut
	}
	return b, err
}
