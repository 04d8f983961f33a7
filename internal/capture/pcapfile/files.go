// Package pcapfile yields batches of frames from pcap, pcapng and ERF files.
package pcapfile

import (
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
	// read fills frames, which are valid until the stream is next read, and returns how many it
	// filled. It may return frames together with the error that follows them.
	read(*stream, []packet.Frame) (int, error)
}

// Files is a source of frames that reads capture files one after another. Damage ends the current
// file and is recorded, and reading goes on with the next file.
//
// One goroutine reads and closes it. Only Stop and BytesRead may be called from others meanwhile.
type Files struct {
	paths     []string // yet to be read; the first is the current file
	stream    *stream  // nil between files
	format    format   // nil until the magic number is read
	started   bool     // the current file's header is read
	ended     error    // what ended the current file; io.EOF at a clean end
	last      int64    // the time of the latest frame
	damage    []error
	seen      []string
	lost      uint64 // frames that ERF records report as lost
	stopped   atomic.Bool
	bytesRead atomic.Int64 // before decompression
}

// Open opens capture files; "-" is standard input. A directory or a wildcard stands for the
// captures that it contains, in the order of their names. matches holds the paths of a wildcard
// that a shell has expanded; they are treated like those of any wildcard, and are read last.
//
// Open fails if a file that is named explicitly is not a capture. It can check a pipe only if the
// pipe comes first, and then waits for the header until ctx ends.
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

// startFirst waits for the first file's header, and fails unless the file is a capture that can be
// decoded. Damage further into the file is left for Read to record.
func (f *Files) startFirst(ctx context.Context) error {
	err := errWait
	for errors.Is(err, errWait) && ctx.Err() == nil {
		err = f.start()
	}
	if errors.Is(err, errWait) {
		err = context.Cause(ctx)
	}
	// A file that is cut or damaged behind a good start is still a capture.
	if err != nil && f.stream.offset < pcapHeaderSize || errors.As(err, new(linkTypeError)) {
		return fmt.Errorf("read %s: %w", f.paths[0], explain(err))
	}
	f.ended = err
	return nil
}

// IsCapture reports whether a file with these first bytes is a pcap or pcapng capture.
func IsCapture(start []byte) bool {
	return len(start) >= 4 && (detectPcap(start) != nil || binary.BigEndian.Uint32(start) == blockSection)
}

// ReadStream returns the frames of one uncompressed capture, and does not close r. It checks nothing
// in advance, so even a bad header is reported by Damage.
func ReadStream(r io.Reader) *Files {
	open := func() (io.ReadCloser, error) { return io.NopCloser(r), nil }
	return &Files{paths: []string{"the capture"}, stream: newStream(open)}
}

// ReadInline is ReadStream without a goroutine that reads ahead. Files.Read then waits for as long as r does.
func ReadInline(r io.Reader) *Files {
	return &Files{paths: []string{"the capture"}, stream: plainStream(io.NopCloser(r))}
}

// start opens the current file, detects its format and reads its header. After errWait, another
// call goes on from where this one stopped.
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

// detect returns the parser for the current file, and consumes nothing. If there is no such parser,
// the error names the file's format where that is known.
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
	if err := foreign(f.paths[0], start); err != nil {
		return nil, err
	}
	const unknown = "not a pcap or pcapng capture, nor ERF (it starts with % x; if Wireshark opens it, " + editcap + ")"
	return nil, fmt.Errorf(unknown, start[:4], suggest.Quote(f.paths[0]))
}

// Read fills frames and returns how many it filled. They are valid until the next call. It returns
// 0 if no bytes have come for maxWait, and io.EOF after the last file or after Stop. It waits even
// when it is asked not to, so that records don't depend on how fast the bytes come.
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

// next records any damage of the file that has ended, closes it, and moves on to the next path.
func (f *Files) next() {
	if !errors.Is(f.ended, io.EOF) {
		err := fmt.Errorf("read %s: at byte %d: %w", f.paths[0], f.stream.offset, explain(f.ended))
		f.damage = append(f.damage, err)
	}
	if ng, ok := f.format.(*pcapng); ok {
		for _, linkType := range ng.unknown {
			err := fmt.Errorf("read %s: %w, so its frames count as not IP", f.paths[0], linkTypeError(linkType))
			f.damage = append(f.damage, err)
		}
	}
	f.Close()
	f.paths = f.paths[1:]
	f.format = nil
	f.started = false
	f.ended = nil
}

// explain words an error for a message that already names the file.
func explain(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, xz.ErrBuf) {
		return errors.New("the capture is cut short")
	}
	return osfile.Cause(err)
}

// Damage returns an error for each file so far that could not be read or decoded in full.
func (f *Files) Damage() []error { return f.damage }

// Lost returns how many frames the files say that their capture card lost.
func (f *Files) Lost() uint64 { return f.lost }

// Current returns a number that tells the file of the latest frames from the others, and its path. It may be called
// only after Read has returned frames.
func (f *Files) Current() (number int, path string) { return len(f.paths), f.paths[0] }

// Now returns the time of the latest frame.
func (f *Files) Now() int64 { return f.last }

// BytesRead returns how many bytes of the files have been read, before decompression. Any goroutine
// may call it.
func (f *Files) BytesRead() int64 { return f.bytesRead.Load() }

// Stop makes Read return io.EOF from now on. Any goroutine may call it.
func (f *Files) Stop() { f.stopped.Store(true) }

// Close closes the current file.
func (f *Files) Close() {
	if f.stream != nil {
		f.stream.close()
		f.stream = nil
	}
}

// linkTypeError is a link type that cannot be decoded.
type linkTypeError packet.LinkType

func (e linkTypeError) Error() string {
	return fmt.Sprintf("link type %v is not supported", packet.LinkType(e))
}
