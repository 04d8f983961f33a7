package fileset

// This file reads files from before the time that is asked for, where a running total or a firewall's teardown within
// that time would otherwise bring back what earlier records have reported.

import (
	"log/slog"
	"slices"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/source"
)

// maxLookBack is how long before From a file may end, and still be read for the sake of totals. Exporters report an
// active flow at least once an hour.
const maxLookBack = time.Hour

// earlierFile is a file that was not chosen, because its flows end before From.
type earlierFile struct {
	path string
	end  time.Time
}

// earlierFiles reads such files on demand.
type earlierFiles struct {
	set      *Set
	unread   []earlierFile // by their ends
	isListed bool          // unread was set; most commands never need it
}

// offerEarlierFiles lets the Source's Totals, if it has any, ask for the files from before From.
func (s *Set) offerEarlierFiles() {
	if s.Totals != nil && !s.From.IsZero() {
		s.Totals.SkipUntil(s.From, (&earlierFiles{set: s}).readSince)
	}
}

// warnOfUnmatchedTeardowns says if Totals may have counted traffic from before the files that were read.
func (s *Set) warnOfUnmatchedTeardowns() {
	if s.Totals != nil && s.Totals.Unmatched > 0 {
		slog.Warn("some connections began before the files that were read, and their teardowns count in full: "+
			"give an earlier --from to take in any updates", "connections", s.Totals.Unmatched)
	}
}

func (e *earlierFiles) list() {
	s := e.set
	isChosen := map[string]bool{}
	for _, path := range s.Files {
		isChosen[path] = true
	}
	others := slices.DeleteFunc(slices.Clone(s.listing.Files), func(path string) bool {
		return isChosen[path] || !s.listing.Found(path) && osfile.IsStream(path) // a pipe may have been copied
	})
	ends := peekAt(others, func(peeker *filereader.Peeker, path string) time.Time {
		if _, end, ok := peeker.Window(path); ok {
			return end
		}
		return s.From
	})
	for i, end := range ends {
		if end.Before(s.From) {
			e.unread = append(e.unread, earlierFile{others[i], end})
		}
	}
	slices.SortStableFunc(e.unread, func(a, b earlierFile) int { return a.end.Compare(b.end) })
	e.isListed = true
}

// readSince gives Totals the flows of the files that end at or after since, within maxLookBack. It returns the time
// before which a flow must have begun to have records in the other files, which is zero if there are none.
func (e *earlierFiles) readSince(since time.Time) (unreadUntil time.Time) {
	if !e.isListed {
		e.list()
	}
	first := len(e.unread)
	for ; first > 0; first-- {
		f := e.unread[first-1]
		until := f.end.Add(time.Second) // whole seconds may have cut off a fraction
		_, isVerified := e.set.digests[f.path]
		if !since.Before(until) || e.set.From.Sub(f.end) > maxLookBack || e.set.Anchors != nil && !isVerified {
			unreadUntil = until
			break
		}
	}
	for _, f := range e.unread[first:] {
		e.read(f.path)
	}
	e.unread = e.unread[:first]
	return unreadUntil
}

// read passes a file's flows through Totals, and drops them. The Set's own Source is in the middle of another file.
func (e *earlierFiles) read(path string) {
	s := e.set
	reader := Set{listing: s.listing, digests: s.digests, Source: &source.Source{
		Scale:    s.Scale,
		Sampling: source.Sampling{Given: s.Sampling.Given},
		Totals:   s.Totals,
		OnRecord: func(*ipfix.Record, view.Lazy) error { return nil },
		OnDamage: s.LogDamage,
	}}
	if err := reader.readFile(path); err != nil {
		s.LogDamage(path, err)
	}
}
