package follow

// This file reads one growing file.

import (
	"errors"
	"io"
	"iter"
	"log/slog"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/source"
)

// tally counts records. The two kinds are kept apart, since a recovery writes some options records anew.
type tally struct{ flows, options uint64 }

func (t *tally) of(r *ipfix.Record) *uint64 {
	if r.Template.IsOptions() {
		return &t.options
	}
	return &t.flows
}

// cursor is a place in a file's wanted records, which holds for any copy of the file too.
type cursor struct {
	read  tally // from this copy
	given tally // from any copy, or passed over at the start
}

// passingNew returns a RecordFunc that moves the cursor, and calls onRecord for the records that are not given yet.
func (c *cursor) passingNew(onRecord source.RecordFunc) source.RecordFunc {
	return func(r *ipfix.Record, viewOf view.Lazy) error {
		read, given := c.read.of(r), c.given.of(r)
		if *read++; *read <= *given {
			return nil
		}
		*given = *read
		return onRecord(r, viewOf)
	}
}

// tail decodes a growing file. The decoder runs as a coroutine that reads from the tail, which is a filereader.Stream,
// and that is suspended wherever it runs out of bytes. It thus keeps its templates and any incomplete message.
type tail struct {
	cursor
	follower *Follower
	path     string
	file     osfile.File
	open     *filereader.OpenFile // the same file; nil for a file that the user has named
	lostName time.Time            // when path was first seen not to lead to file; zero while it does

	offset, size int64 // how far the file is read, and is to be read
	resume       func() (struct{}, bool)
	stop         func()
	suspend      func(struct{}) bool // returns false once the tail is closed
	isDone       bool                // the decoder has ended
}

// advance passes on the records that the file has gained.
func (t *tail) advance() {
	f := t.follower
	info, err := t.file.Stat()
	if err != nil || t.isDone || f.stopCause != nil || info.Size() == t.offset {
		return
	}
	if t.size = info.Size(); t.size < t.offset { // the writer has cut off what its disk refused, and goes on from there
		slog.Warn("an open file has shrunk, so it lacks some records that were shown", "file", t.path)
		t.offset = t.size
		return
	}
	if t.resume == nil {
		t.resume, t.stop = iter.Pull(t.decode)
	}
	f.Files.OnRecord = t.passingNew(f.deliver)
	f.Files.OnDamage = f.Files.LogDamage
	t.resume()
}

// decode is the coroutine.
func (t *tail) decode(suspend func(struct{}) bool) {
	t.suspend = suspend
	err := t.follower.Files.ReadContent(t.path, t)
	if !t.isDone {
		t.isDone = true
		t.follower.fail(source.FileError(t.path, err))
	}
}

// IsPaused is always true, so that the decoder takes no more into memory than it needs.
func (t *tail) IsPaused() bool { return true }

func (t *tail) Read(b []byte) (int, error) {
	for t.offset >= t.size {
		if !t.suspend(struct{}{}) {
			return 0, filereader.ErrUnfinished
		}
	}
	n, err := t.file.ReadAt(b[:min(int64(len(b)), t.size-t.offset)], t.offset)
	t.offset += int64(n)
	if errors.Is(err, io.EOF) { // the file has shrunk meanwhile
		t.size, err = t.offset, nil
	}
	return n, err
}

// close ends the decoder, and closes the file. What the decoder still holds is incomplete, and is dropped.
func (t *tail) close() {
	t.isDone = true
	if t.stop != nil {
		t.follower.Files.OnRecord = func(*ipfix.Record, view.Lazy) error { return nil }
		t.follower.Files.OnDamage = func(string, error) {}
		t.stop()
	}
	_ = t.file.Close() // nothing was written
}
