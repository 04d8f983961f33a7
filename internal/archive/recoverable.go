package archive

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"path/filepath"
	"sync/atomic"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
)

// recoverable describes the whole messages of an unfinished file, as leftover.scan found
// them. It does not hold the messages: writeFile reads them again.
type recoverable struct {
	head    manifest.Head // zero if no head could be read
	records uint64        // flow records

	source
	size       int64            // bytes read from the part, as stored
	messages   int              // that writeFile will keep
	window     flowipfix.Window // of the flows in those messages
	hasUntimed bool             // some flow has no start time, so no time window can be given
	// firstHeader gives the new head its export time, and the new head and tail their observation domain.
	firstHeader    ipfix.Header
	nextSequence   uint32 // in that domain, after the last message
	lastExportTime uint32
}

// emptyContent returns the content of a file without records that begins at start.
func emptyContent(start time.Time) *recoverable {
	return &recoverable{firstHeader: ipfix.Header{ExportTime: uint32(start.Unix())}}
}

// source says which part of a leftover is read, and how far.
type source struct {
	leftover *leftover
	part     string // its path; empty if there is nothing to read
	secret   []byte // unless it is nil, reading ends where the checkpoints stop matching
	limit    int64  // in bytes, as stored
}

// scan reads each part of l, and describes the one that has the most whole messages. It
// reads at most limit bytes of a part, unless limit is 0, and only as far as the
// checkpoints match under secret, unless secret is nil. If nothing can be read, the
// result is empty. Only a disk fault is an error.
func (l *leftover) scan(secret []byte, limit int64) (*recoverable, error) {
	best := &recoverable{}
	for _, part := range l.parts {
		from := source{leftover: l, part: part, secret: secret, limit: cmp.Or(limit, math.MaxInt64)}
		found, err := from.walk(func([]byte) {})
		if err != nil {
			return nil, err
		}
		if found.messages > best.messages || found.messages == best.messages && found.size > best.size {
			best = found
		}
	}
	return best, nil
}

// read passes the part to r, and returns how many bytes that was. A part that is absent,
// or is no regular file, counts as empty.
func (from source) read(r *filereader.Reader) (size int64, err error) {
	if from.part == "" {
		return 0, nil
	}
	disk, finalPath := from.leftover.disk, from.leftover.path
	var count atomic.Int64
	err = osfile.With(disk, from.part, func(part osfile.File) error {
		content := io.LimitReader(part, from.limit)
		if from.secret == nil {
			return r.Read(osfile.Counting(content, &count))
		}
		return osfile.With(disk, filewriter.CheckpointsPath(finalPath), func(checkpoints osfile.File) error {
			authentic := filewriter.Authenticated(content, bufio.NewReader(checkpoints), finalPath, from.secret)
			return r.Read(osfile.Counting(authentic, &count))
		})
	})
	if osfile.IsFault(err) {
		return 0, fmt.Errorf("read %s: %w", from.part, err)
	}
	return count.Load(), nil
}

// unwrittenSector is how a sector reads that a power cut kept from being written. The
// meter's own messages never hold that many zeros in a row.
var unwrittenSector = make([]byte, 512)

// messageTally is what walk gathers from the records of a message, before it knows whether to keep the message.
type messageTally struct {
	records       uint32           // options records included
	flows         uint32           // flow records
	window        flowipfix.Window // of these flows, and of all kept messages before
	hasHeadOrTail bool
}

// walk reads the part and describes it. It passes each message that a recovery keeps to
// keep, which must not retain the slice. It leaves out the head and the tail, which are
// written anew, and torn messages.
func (from source) walk(keep func(message []byte)) (found *recoverable, err error) {
	found = &recoverable{source: from}
	var viewer view.Viewer
	var current messageTally
	r := filereader.Reader{WholeOnly: true}
	r.OnRecord = func(record *ipfix.Record) {
		current.records++
		seen := viewer.View(record)
		// A head or tail in another domain came from an exporter, and is content like any other.
		ownDomain := cmp.Or(found.firstHeader, record.Header).Domain
		if !current.hasHeadOrTail && record.Header.Domain == ownDomain {
			current.hasHeadOrTail = manifest.From(record) != nil
		}
		if !record.Template.IsOptions() {
			current.flows++
			current.window.Cover(seen)
			found.hasUntimed = found.hasUntimed || !seen.HasTrueTimes()
		}
	}
	r.OnMessage = func(message []byte) {
		header, _ := ipfix.ParseHeader(message) // the reader passes only whole messages
		found.firstHeader = cmp.Or(found.firstHeader, header)
		// Without checkpoints, only its zeros give away a torn message of a meter's file.
		isOfMeter := r.Head != nil && r.Head.Chain != nil
		isTorn := from.secret == nil && isOfMeter && bytes.Contains(message, unwrittenSector)
		if !current.hasHeadOrTail && !isTorn {
			keep(message)
			found.addMessage(header, current)
		}
		current = messageTally{window: found.window}
	}
	found.size, err = from.read(&r)
	if r.Head != nil {
		found.head = *r.Head
	}
	return found, err
}

// addMessage accounts for a message that is kept.
func (r *recoverable) addMessage(header ipfix.Header, tally messageTally) {
	r.messages++
	r.records += uint64(tally.flows)
	r.window = tally.window
	r.lastExportTime = max(r.lastExportTime, header.ExportTime)
	if header.Domain == r.firstHeader.Domain {
		r.nextSequence = header.Sequence + tally.records
	}
}

// writeFile writes head, the scanned messages and tail, with the number of records, into a
// new file that is to become path. After an error, it removes what it has written.
func (r *recoverable) writeFile(
	disk osfile.Disk, path string, head *manifest.Head, tail manifest.Tail,
) (*filewriter.Finished, error) {
	options := filewriter.Options{Disk: disk, Compression: filewriter.CompressionOf(path), Overwrite: true}
	f, err := filewriter.Create(path, options)
	if err != nil {
		return nil, err
	}
	tail.Records = r.records
	var finished *filewriter.Finished
	if err = cmp.Or(r.writeMessages(f, head, tail), disk.SyncDir(filepath.Dir(path))); err == nil {
		finished, err = f.Finish()
	}
	if err != nil {
		f.Discard()
		return nil, err
	}
	if tail.Recovered {
		slog.Warn("recovered an unfinished file", "file", path, "records", r.records)
	}
	return finished, nil
}

// writeMessages writes the head, the scanned messages and the last message, with tail, to f.
func (r *recoverable) writeMessages(f *filewriter.File, head *manifest.Head, tail manifest.Tail) error {
	var writeErr error
	write := func(message []byte) { writeErr = cmp.Or(writeErr, f.Write(message, flow.Tally{})) }
	w := ipfix.NewWriter(r.firstHeader.Domain, ipfix.MaxMessage, write)
	w.Now = cmp.Or(r.firstHeader.ExportTime, uint32(time.Now().Unix()))
	ending := flowipfix.Ending{Window: r.window, FirstExport: w.Now, Tail: tail, Session: head.Session}
	if r.hasUntimed {
		ending.Window.Set = false
	} else if !r.window.Set { // there are no flows, so the window is the instant of the first message
		nanos := int64(w.Now) * int64(time.Second)
		ending.Window.Add(nanos, nanos)
	}
	headErr := flowipfix.BeginFile(w, head)
	copied, readErr := r.walk(write)
	if readErr == nil && copied.records != r.records {
		readErr = errors.New("read " + r.part + ": it changed while it was being recovered")
	}
	w.Now = max(w.Now, r.lastExportTime)
	if r.nextSequence != 0 {
		w.SetSequence(r.nextSequence)
	}
	tailErr := flowipfix.EndFile(w, &ending)
	return cmp.Or(headErr, readErr, tailErr, writeErr)
}
