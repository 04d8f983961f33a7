// Package pcapfile yields batches of frames from pcap, pcapng and ERF files.
package pcapfile

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"github.com/mikelolasagasti/xz"

	"flowprobe/internal/cli/suggest"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/packet"
)

// format parses the frames of one kind of capture file.
type format interface {
	// start reads the file's header. It is called again after errWait.
	start(*stream) error
	// read may return frames together with the error that follows them.
	read(*stream, []packet.Frame) (int, error)
}

// Files is a source of frames that reads capture files one after another. Damage ends a
// file, not the stream.
type Files struct {
	paths     []string // the first is the current one
	stream    *stream  // nil between files
	format    format   // nil until the magic number is read
	started   bool     // the header is read
	ended     error    // what ended the current file
	last      int64
	damage    []error
	seen      []string
	lost      uint64
	stopped   atomic.Bool
	bytesRead atomic.Int64
}

// Open opens capture files; "-" is standard input. A folder or a wildcard stands
// for the captures that it has, in the order of their names. Open fails if a file
// that is named is no capture. Of the pipes, it can only check one that comes first.
// The matches of a wildcard that a shell has expanded come last.
func Open(ctx context.Context, paths []string, matches ...string) (*Files, error) {
	f := &Files{}
	for _, path := range paths {
		if err := f.add(ctx, path); err != nil {
			return nil, err
		}
	}
	if len(matches) > 0 {
		if err := f.addFound(ctx, matches[0]+" and the others", matches); err != nil {
			return nil, err
		}
	}
	if err := f.startFirst(ctx); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Seen returns every capture that was named or found, readable or not.
func (f *Files) Seen() []string { return f.seen }

// Paths returns the files that are yet to be read.
func (f *Files) Paths() []string { return f.paths }

func (f *Files) startFirst(ctx context.Context) error {
	err := errWait
	for errors.Is(err, errWait) && ctx.Err() == nil {
		err = f.start()
	}
	if errors.Is(err, errWait) {
		err = context.Cause(ctx)
	}
	// A file that is cut or damaged behind a good start is still a capture.
	if err != nil && f.stream.offset < pcapHeader || errors.As(err, new(linkError)) {
		return fmt.Errorf("read %s: %w", f.paths[0], explain(err))
	}
	f.ended = err
	return nil
}

// IsCapture reports whether a file that starts so is a pcap or pcapng capture.
func IsCapture(start []byte) bool {
	return len(start) >= 4 && (detectPcap(start) != nil || binary.BigEndian.Uint32(start) == blockSection)
}

// ReadStream reads one capture that is not compressed. Any fault is damage.
func ReadStream(r io.Reader) *Files {
	return &Files{paths: []string{"the capture"}, stream: newStream(func() (io.ReadCloser, error) { return io.NopCloser(r), nil })}
}

func (f *Files) start() error {
	if f.stream == nil {
		f.stream = openStream(f.paths[0], &f.bytesRead)
	}
	if f.format == nil {
		format, err := f.detect()
		if err != nil {
			return err
		}
		f.format = format
	}
	err := f.format.start(f.stream)
	f.started = err == nil
	return err
}

func (f *Files) detect() (format, error) {
	start, err := f.stream.peek(4)
	if errors.Is(err, io.EOF) {
		return nil, errors.New("it is empty, not a pcap or pcapng capture")
	} else if err != nil {
		return nil, err
	}
	if p := detectPcap(start); p != nil {
		return p, nil
	} else if binary.BigEndian.Uint32(start) == blockSection {
		return &pcapng{}, nil
	}
	start = slices.Clone(start)
	for _, size := range []int{longestMagic, tarMagicAt + 5} {
		if more, err := f.stream.peek(size); err == nil {
			start = slices.Clone(more)
		} else if errors.Is(err, errWait) {
			return nil, err
		}
	}
	// An ERF file starts with the fraction of a second, which may be like a short magic number.
	switch found, err := isERF(f.stream); {
	case err != nil:
		return nil, err
	case found:
		return &erf{lost: &f.lost}, nil
	}
	return nil, cmp.Or(foreign(f.paths[0], start), fmt.Errorf("not a pcap or pcapng capture, nor ERF (it starts with % x; if Wireshark opens it, "+editcap+")", start[:4], suggest.Quote(f.paths[0])))
}

// Read returns frames that are valid until the next call. It always waits, so that records don't depend on how
// fast the bytes come.
func (f *Files) Read(frames []packet.Frame, _ bool) (n int, err error) {
	for n == 0 {
		if f.ended != nil {
			f.next()
		}
		if len(f.paths) == 0 || f.stopped.Load() {
			return 0, io.EOF
		}
		if f.started {
			n, err = f.format.read(f.stream, frames)
		} else {
			err = f.start()
		}
		if errors.Is(err, errWait) {
			return 0, nil
		}
		f.ended = err
	}
	f.last = frames[n-1].Time
	return n, nil
}

// next leaves the file that has ended.
func (f *Files) next() {
	if !errors.Is(f.ended, io.EOF) {
		f.damage = append(f.damage, fmt.Errorf("read %s: at byte %d: %w", f.paths[0], f.stream.offset, explain(f.ended)))
	}
	if ng, ok := f.format.(*pcapng); ok {
		for _, link := range ng.unknown {
			f.damage = append(f.damage, fmt.Errorf("read %s: %w, so its frames count as not IP", f.paths[0], linkError(link)))
		}
	}
	f.Close()
	f.paths, f.format, f.started, f.ended = f.paths[1:], nil, false, nil
}

// explain words an error for a message that already names the file.
func explain(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, xz.ErrBuf) {
		return errors.New("the capture is cut short")
	}
	return osfile.Cause(err)
}

// Damage returns why files were not read to their ends.
func (f *Files) Damage() []error { return f.damage }

// Lost returns how many frames the files say that their capture card lost.
func (f *Files) Lost() uint64 { return f.lost }

// Now returns the time of the latest frame.
func (f *Files) Now() int64 { return f.last }

// BytesRead tells any goroutine how much of the files has been read.
func (f *Files) BytesRead() int64 { return f.bytesRead.Load() }

// Stop ends the stream. Any goroutine may call it.
func (f *Files) Stop() { f.stopped.Store(true) }

// Close closes the current file.
func (f *Files) Close() {
	if f.stream != nil {
		f.stream.close()
		f.stream = nil
	}
}

// linkError is a link type that cannot be decoded.
type linkError packet.LinkType

func (e linkError) Error() string {
	return fmt.Sprintf("link type %v is not supported", packet.LinkType(e))
}
