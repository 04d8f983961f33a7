// Package pcapfile yields batches of frames from pcap and pcapng files.
package pcapfile

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"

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
	stopped   atomic.Bool
	bytesRead atomic.Int64
}

// Open opens pcap or pcapng files; "-" is standard input. It fails if one
// of them is no capture. Of the pipes among them, it can only check the first.
func Open(ctx context.Context, paths []string) (*Files, error) {
	for _, path := range paths[1:] {
		if info, err := os.Stat(path); path == "-" || err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) != 0 {
			continue
		}
		f, err := Open(ctx, []string{path})
		if err != nil {
			return nil, err
		}
		f.Close()
	}
	f := &Files{paths: paths}
	err := errWait
	for errors.Is(err, errWait) && ctx.Err() == nil {
		err = f.start()
	}
	if errors.Is(err, errWait) {
		err = context.Cause(ctx)
	}
	// A file that is cut or damaged behind a good start is still a capture.
	if err != nil && (f.stream == nil || f.stream.offset < pcapHeader) || errors.As(err, new(linkError)) {
		f.Close()
		return nil, fmt.Errorf("read %s: %w", paths[0], explain(err))
	}
	f.ended = err
	return f, nil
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
		magic, err := f.stream.peek(4)
		if errors.Is(err, io.EOF) {
			return errors.New("it is empty, not a pcap or pcapng capture")
		} else if err != nil {
			return err
		}
		if p := detectPcap(magic); p != nil {
			f.format = p
		} else if binary.BigEndian.Uint32(magic) == blockSection {
			f.format = &pcapng{}
		} else {
			return fmt.Errorf("not a pcap or pcapng capture (it starts with % x)", magic)
		}
	}
	err := f.format.start(f.stream)
	f.started = err == nil
	return err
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
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the capture is cut short")
	}
	return osfile.Cause(err)
}

// Damage returns why files were not read to their ends.
func (f *Files) Damage() []error { return f.damage }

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
type linkError packet.Link

func (e linkError) Error() string {
	return fmt.Sprintf("link type %v is not supported", packet.Link(e))
}
