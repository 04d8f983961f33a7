package source

import (
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// Span returns when the flows of some paths begin and end, going by the first
// and the last file that has times. It replaces each pipe among them by a copy.
func (b *Batch) Span(paths []string) (start, end time.Time, err error) {
	if err := b.copyPipes(paths); err != nil {
		return start, end, err
	}
	listing, err := filereader.List(paths)
	if err != nil {
		return start, end, err
	}
	b.listing = *listing
	for i := len(listing.Files) - 1; i >= 0 && end.IsZero(); i-- {
		_, end = b.spanOf(listing.Files[i])
	}
	for i := 0; i < len(listing.Files) && start.IsZero() && !end.IsZero(); i++ {
		start, _ = b.spanOf(listing.Files[i])
	}
	b.rewind()
	return start, end, nil
}

func (b *Batch) spanOf(path string) (start, end time.Time) {
	start, end, ok := new(filereader.Peeker).Window(path)
	if ok {
		return start, end
	}
	b.OnDamage = func(string, error) {}
	b.OnRecord = func(r *ipfix.Record, viewOf view.Lazy) error {
		if v := viewOf(); !r.Template.IsOptions() && !v.Start.IsZero() {
			if start.IsZero() || v.Start.Before(start) {
				start = v.Start
			}
			if v.End.After(end) {
				end = v.End
			}
		}
		return nil
	}
	_ = b.readFile(path) // the second reading reports it
	return start, end
}
