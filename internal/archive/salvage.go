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

// Scan is what the whole messages of an unfinished file hold.
type Recoverable struct {
	Head    manifest.Head
	Records uint64

	source
	size        int64 // as stored
	messages    int
	window      flowipfix.Window
	undecodable bool // whole messages have parts that make no sense
	timeless    bool // it has flows whose times are unknown
	// The head and the tail are in the domain of the first message.
	first              ipfix.Header
	sequence, lastTime uint32 // for a message after the last
}

// source is a part, as far as it is to be read.
type source struct {
	of     Leftover
	part   string // empty for none
	secret []byte // if there is one, only what the marks vouch for
	limit  int64
}

// Scan reads the part that has the most messages: within limit, unless that is
// 0, and as far as the secret vouches for them, unless that is nil.
func (l Leftover) Scan(secret []byte, limit int64) (*Recoverable, error) {
	best := &Recoverable{}
	for _, part := range l.parts {
		s, err := source{l, part, secret, cmp.Or(limit, math.MaxInt64)}.walk(func([]byte) {})
		if err != nil {
			return nil, err
		}
		if s.messages > best.messages || s.messages == best.messages && s.size > best.size {
			best = s
		}
	}
	return best, nil
}

// read takes a part that is absent, or cannot be one, for empty.
func (from source) read(r *filereader.Reader) (size int64, err error) {
	if from.part == "" {
		return 0, nil
	}
	var count atomic.Int64
	err = osfile.With(from.of.disk, from.part, func(part osfile.File) error {
		content := io.LimitReader(part, from.limit)
		if from.secret == nil {
			return r.Read(osfile.Counting(content, &count))
		}
		return osfile.With(from.of.disk, filewriter.CheckpointsPath(from.of.Path), func(marks osfile.File) error {
			return r.Read(osfile.Counting(filewriter.Authenticated(content, bufio.NewReader(marks), from.of.Path, from.secret), &count))
		})
	})
	if osfile.IsFault(err) {
		return 0, fmt.Errorf("read %s: %w", from.part, err)
	}
	return count.Load(), nil
}

// hole is a sector that a power cut kept from being written. The meter's own
// messages never hold that many zeros.
var hole = make([]byte, 512)

// walk surveys a part, and passes each message that is to be kept to keep: all
// but the head and the tail, which are written anew.
func (from source) walk(keep func(message []byte)) (s *Recoverable, err error) {
	s = &Recoverable{source: from}
	var viewer view.Viewer
	var records, flows uint32 // in the current message
	var window flowipfix.Window
	var isNote bool
	r := filereader.Reader{WholeOnly: true}
	r.OnDamage = func(d *filereader.Damage) { s.undecodable = s.undecodable || d.Skipped == 0 }
	r.OnRecord = func(record *ipfix.Record) {
		records++
		seen := viewer.View(record)
		isNote = isNote || manifest.From(record) != nil && record.Header.Domain == cmp.Or(s.first, record.Header).Domain
		if !record.Template.IsOptions() {
			flows++
			window.Cover(seen)
			s.timeless = s.timeless || seen.Start.IsZero()
		}
	}
	r.OnMessage = func(message []byte) {
		h, _ := ipfix.ParseHeader(message) // it is whole
		s.first = cmp.Or(s.first, h)
		if torn := from.secret == nil && r.Head != nil && r.Head.Chain != nil && bytes.Contains(message, hole); !isNote && !torn {
			keep(message)
			s.messages, s.Records, s.window, s.lastTime = s.messages+1, s.Records+uint64(flows), window, max(s.lastTime, h.ExportTime)
			if h.Domain == s.first.Domain {
				s.sequence = h.Sequence + records
			}
		}
		records, flows, isNote, window = 0, 0, false, s.window
	}
	s.size, err = from.read(&r)
	if r.Head != nil {
		s.Head = *r.Head
	}
	return s, err
}

// Copy writes the surveyed messages into a finished file for path, whose tail
// says that it was recovered.
func (s *Recoverable) Copy(disk osfile.Disk, path string, tail manifest.Tail) (*filewriter.Finished, error) {
	tail.Recovered = true
	done, err := s.write(disk, path, tail)
	if err == nil {
		slog.Warn("recovered an unfinished file", "file", path, "records", s.Records)
	}
	return done, err
}

func (s *Recoverable) write(disk osfile.Disk, path string, tail manifest.Tail) (*filewriter.Finished, error) {
	f, err := filewriter.Create(path, filewriter.Options{Disk: disk, Compression: filewriter.CompressionOf(path), Overwrite: true})
	if err != nil {
		return nil, err
	}
	tail.Records = s.Records
	var done *filewriter.Finished
	if err = cmp.Or(s.copyTo(f, tail), disk.SyncDir(filepath.Dir(path))); err == nil {
		done, err = f.Finish()
	}
	if err != nil {
		f.Discard()
		return nil, err
	}
	return done, nil
}

func (s *Recoverable) copyTo(f *filewriter.File, tail manifest.Tail) (err error) {
	write := func(message []byte) { err = cmp.Or(err, f.Write(message, flow.Tally{})) }
	w := ipfix.NewWriter(s.first.Domain, ipfix.MaxMessage, write)
	w.Now = cmp.Or(s.first.ExportTime, uint32(time.Now().Unix()))
	ending := flowipfix.Ending{Window: s.window, FirstExport: w.Now, Tail: tail, Session: s.Head.Session}
	if s.timeless {
		ending.Window.Set = false
	} else if !s.window.Set {
		ending.Window.Add(int64(w.Now)*1e9, int64(w.Now)*1e9)
	}
	headErr := flowipfix.BeginFile(w, &s.Head)
	copied, readErr := s.walk(write)
	if readErr == nil && copied.Records != s.Records {
		readErr = errors.New("read " + s.part + ": it changed while it was being recovered")
	}
	w.Now = max(w.Now, s.lastTime)
	if s.sequence != 0 {
		w.SetSequence(s.sequence)
	}
	tailErr := flowipfix.EndFile(w, &ending)
	return cmp.Or(headErr, readErr, tailErr, err)
}
