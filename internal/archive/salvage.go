package archive

import (
	"bytes"
	"cmp"
	"errors"
	"log/slog"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
)

// survey is what the whole messages of an unfinished file hold.
type survey struct {
	part     string
	head     manifest.Head
	messages int
	records  uint64
	window   flowipfix.Window
	timeless bool // it has flows whose times are unknown
	// The head and the tail are in the domain of the first message.
	first              ipfix.Header
	sequence, lastTime uint32 // for a message after the last
}

// hole is a sector that a power cut kept from being written. The meter's own
// messages never hold that many zeros.
var hole = make([]byte, 512)

// walk surveys a part, and passes each message that is to be kept to keep: all
// but the head and the tail, which lay unsigned and are written anew.
func walk(part string, ours bool, keep func(message []byte)) (*survey, error) {
	s := &survey{part: part}
	var viewer view.Viewer
	var records, flows uint32 // in the current message
	var window flowipfix.Window
	var isNote bool
	r := filereader.Reader{WholeOnly: true}
	r.OnRecord = func(record *ipfix.Record) {
		records++
		seen := viewer.View(record)
		isNote = isNote || manifest.From(record) != nil
		if !record.Template.IsOptions() {
			flows++
			window.Cover(seen)
			s.timeless = s.timeless || seen.Start.IsZero()
		}
	}
	r.OnMessage = func(message []byte) {
		h, _ := ipfix.ParseHeader(message) // it is whole
		s.first = cmp.Or(s.first, h)
		if !isNote && (!ours || !bytes.Contains(message, hole)) {
			keep(message)
			s.messages, s.records, s.window, s.lastTime = s.messages+1, s.records+uint64(flows), window, max(s.lastTime, h.ExportTime)
			if h.Domain == s.first.Domain {
				s.sequence = h.Sequence + records
			}
		}
		records, flows, isNote, window = 0, 0, false, s.window
	}
	err := r.ReadFile(part)
	if r.Head != nil {
		s.head = *r.Head
	}
	if errors.Is(err, filereader.ErrNotIPFIX) { // a power cut can leave zeros
		err = nil
	}
	return s, err
}

// Salvage copies every whole message of a leftover into a finished file for
// path, whose tail says that it was recovered.
func Salvage(l Leftover, path string, chain *manifest.Chain, retainedFrom uint64) (*filewriter.Finished, *manifest.Head, error) {
	var best *survey
	for _, part := range l.Parts {
		s, err := walk(part, chain != nil, func([]byte) {})
		if err != nil {
			return nil, nil, err
		}
		if best == nil || s.messages > best.messages {
			best = s
		}
	}
	f, err := filewriter.Create(path, filewriter.CompressionOf(path), false)
	if err != nil {
		return nil, nil, err
	}
	best.head.Chain = chain
	err = best.copyTo(f, manifest.Tail{Recovered: true, Records: best.records, RetainedFrom: retainedFrom})
	var done *filewriter.Finished
	if err == nil {
		done, err = f.Finish()
	}
	if err != nil {
		f.Discard()
		return nil, nil, err
	}
	slog.Warn("recovered an unfinished file", "file", path, "records", best.records)
	return done, &best.head, nil
}

func (s *survey) copyTo(f *filewriter.File, tail manifest.Tail) (err error) {
	write := func(message []byte) { err = cmp.Or(err, f.Write(message, flow.Tally{})) }
	w := ipfix.NewWriter(s.first.Domain, ipfix.MaxMessage, write)
	w.Now = cmp.Or(s.first.ExportTime, uint32(time.Now().Unix()))
	ending := flowipfix.Ending{Window: s.window, FirstExport: w.Now, Tail: tail, Session: s.head.Session}
	if s.timeless {
		ending.Window.Set = false
	} else if !s.window.Set {
		ending.Window.Add(int64(w.Now)*1e9, int64(w.Now)*1e9)
	}
	headErr := flowipfix.BeginFile(w, &s.head)
	_, readErr := walk(s.part, s.head.Chain != nil, write)
	w.Now = max(w.Now, s.lastTime)
	if s.sequence != 0 {
		w.SetSequence(s.sequence)
	}
	tailErr := flowipfix.EndFile(w, &ending)
	return cmp.Or(headErr, readErr, tailErr, err)
}
