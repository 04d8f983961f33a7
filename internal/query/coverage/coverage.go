// Package coverage finds out what time a command's input covers, whatever the command's filter leaves out. It tells
// a time without traffic from a time without data.
package coverage

import (
	"cmp"
	"math"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
)

const (
	// longestWindow is the longest time window that is taken from a file without looking at its flows. A longer one may
	// be due to a time that cannot be true.
	longestWindow = 48 * time.Hour
	// A file's flows tell only roughly when it was written, so a gap between two files is a hole only if it is longer
	// than shortestHole. If they are neighbours in a chain no file is missing, and it takes shortestOutage.
	shortestHole   = time.Minute
	shortestOutage = time.Hour
)

// Span is the time from Start up to End, in whole seconds.
type Span struct{ Start, End time.Time }

// Tracker collects the time of each file of a command. The goroutine that opens the files owns it, but any goroutine
// may call Include and NeedsFlows while a file is read. A nil Tracker ignores BeginFile, and needs no flows.
type Tracker struct {
	isFiltered bool
	peeker     filereader.Peeker
	files      []file // the finished ones

	// These describe the current file.
	path        string
	needsFlows  bool
	first, last atomic.Int64 // the first and the last second that any flow touches, since 1970
}

// file is the time of one file, and its place in a chain.
type file struct {
	Span
	hasFlows  bool // otherwise the Span is the moment in the file's name
	directory string
	position  uint64 // 0 for a file that is of no chain
}

// NewTracker returns an empty Tracker. The command gives each flow that it gets to Include. isFiltered says that it
// does not get all flows.
func NewTracker(isFiltered bool) *Tracker {
	t := &Tracker{isFiltered: isFiltered}
	t.first.Store(math.MaxInt64)
	t.last.Store(math.MinInt64)
	return t
}

// BeginFile says that the flows to come are of the file at path.
func (t *Tracker) BeginFile(path string) {
	if t == nil {
		return
	}
	t.endFile()
	t.path, t.needsFlows = path, t.isFiltered
	if !t.isFiltered || osfile.IsStream(path) {
		return
	}
	if start, end, ok := t.peeker.Window(path); ok && end.Sub(start) <= longestWindow {
		t.include(start, end)
		t.needsFlows = false
	}
}

// NeedsFlows reports whether Include must also get the current file's flows that a filter leaves out. It need not if
// the file gives its time window.
func (t *Tracker) NeedsFlows() bool { return t != nil && t.needsFlows }

// Include notes the time of a flow, whose view must have view.Times. A flow without times goes by its export time.
func (t *Tracker) Include(r *ipfix.Record, v *view.Flow) {
	if v.Start.IsZero() {
		exported := time.Unix(int64(r.Header.ExportTime), 0)
		t.include(exported, exported)
	} else {
		t.include(v.Start, v.End)
	}
}

func (t *Tracker) include(start, end time.Time) {
	first, last := max(start.Unix(), 0), end.Unix()
	if end.Nanosecond() == 0 { // a flow that ends as a second begins does not touch it
		last--
	}
	last = max(first, last)
	for old := t.first.Load(); first < old && !t.first.CompareAndSwap(old, first); {
		old = t.first.Load()
	}
	for old := t.last.Load(); last > old && !t.last.CompareAndSwap(old, last); {
		old = t.last.Load()
	}
}

// endFile moves the current file, if there is one and its time is known, to the finished ones.
func (t *Tracker) endFile() {
	first, last := t.first.Swap(math.MaxInt64), t.last.Swap(math.MinInt64)
	name := filepath.Base(t.path)
	f := file{hasFlows: first <= last, directory: filepath.Dir(t.path)}
	_, f.position = manifest.ParseName(name)
	if f.hasFlows {
		f.Span = Span{time.Unix(first, 0), time.Unix(last+1, 0)}
	} else {
		f.Span = Span{manifest.StartOf(name), manifest.StartOf(name)}
	}
	if !f.Start.IsZero() {
		t.files = append(t.files, f)
	}
	t.path = ""
}

// Result returns the time from the first flow to the last, which is zero without flows, and the holes in it that no
// file covers, in order. Call it when all files have been read.
func (t *Tracker) Result() (whole Span, holes []Span) {
	t.endFile()
	slices.SortFunc(t.files, func(a, b file) int {
		return cmp.Or(a.Start.Compare(b.Start), cmp.Compare(a.position, b.position))
	})
	for _, f := range t.files {
		if f.hasFlows {
			whole = Span{cmp.Or(whole.Start, f.Start), latest(whole.End, f.End)}
		}
	}
	var coveredUntil time.Time
	for i, f := range t.files {
		if i > 0 && f.Start.Sub(coveredUntil) > f.longestGapAfter(t.files[i-1]) &&
			coveredUntil.After(whole.Start) && f.Start.Before(whole.End) {
			holes = append(holes, Span{coveredUntil, f.Start})
		}
		coveredUntil = latest(coveredUntil, f.End)
	}
	return whole, holes
}

// longestGapAfter returns how much time may pass between the previous file and f without being a hole.
func (f file) longestGapAfter(previous file) time.Duration {
	// The positions are equal if a file was read twice.
	if previous.position > 0 && f.position-previous.position <= 1 && f.directory == previous.directory {
		return shortestOutage
	}
	return shortestHole
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
