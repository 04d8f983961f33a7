package source

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// Choose finds the files to read: those that may have flows of the time that is
// asked for and, if there are anchors, that verify.
func (b *Batch) Choose(paths []string) error {
	listing, err := filereader.List(paths)
	if err != nil {
		return err
	}
	b.listing = *listing
	if b.Anchors == nil {
		b.Files = b.inTime(listing.Files)
		return nil
	}
	o := &audit.Options{Excerpt: true, Listing: listing}
	o.Anchors, o.Now = b.Anchors, time.Now()
	if b.isTimed() {
		o.Choose = b.withNeighbours
	}
	report, err := audit.Run(paths, o)
	if err != nil {
		return err
	}
	b.Files, b.digests = nil, map[string]string{}
	for _, f := range report.Files {
		if f.Status == audit.OK {
			b.Files, b.digests[f.Path] = append(b.Files, f.Path), f.SHA256
			continue
		}
		failure := fmt.Errorf("read %s: refused as %s: %s", f.Path, f.Status, f.Cause)
		if f.Status == audit.Missing {
			b.gaps = errors.Join(b.gaps, failure)
		} else {
			b.refusals = errors.Join(b.refusals, failure)
		}
	}
	return nil
}

// TakeGaps returns what Choose has found missing from the chains. Read then no longer fails for it.
func (b *Batch) TakeGaps() error {
	gaps := b.gaps
	b.gaps = nil
	return gaps
}

// inTime leaves out the files whose own time window rules them out. A name
// cannot: it tells when a file was begun, and a flow may be from any time before.
func (b *Batch) inTime(files []string) (chosen []string) {
	if !b.isTimed() {
		return files
	}
	ruledOut := make([]bool, len(files))
	var peeking sync.WaitGroup
	workers := runtime.GOMAXPROCS(0)
	for part := range workers {
		peeking.Go(func() {
			var peeker filereader.Peeker
			for i := part; i < len(files); i += workers {
				if b.listing.Found(files[i]) || !osfile.IsStream(files[i]) {
					start, end, ok := peeker.Window(files[i])
					ruledOut[i] = ok && !b.overlaps(start, end.Add(time.Second)) // whole seconds may have cut off a fraction
				}
			}
		})
	}
	peeking.Wait()
	for i, path := range files {
		if ruledOut[i] {
			slog.Debug("skipped by its time window", "file", path)
		} else {
			chosen = append(chosen, path)
		}
	}
	return chosen
}

// link is a file that is named like one of a chain.
type link struct {
	path     string
	position uint64
	start    time.Time
}

// withNeighbours returns the files to verify for a time. An unverified window
// may be false, so they are, of each chain, an unbroken run that reaches beyond
// that time at both ends; and all files of no chain.
func (b *Batch) withNeighbours(files []string) []string {
	inTime, chains := map[string]bool{}, map[string][]link{}
	for _, path := range b.inTime(files) {
		inTime[path] = true
	}
	for _, path := range files {
		dir, name := filepath.Split(path)
		if prefix, position := manifest.ParseName(name); prefix == manifest.ChainPrefix {
			chains[dir] = append(chains[dir], link{path, position, manifest.StartOf(name)})
		}
	}
	spared := map[string]bool{}
	for _, links := range chains {
		slices.SortStableFunc(links, func(a, b link) int { return cmp.Compare(a.position, b.position) })
		first, last := b.run(links, inTime)
		for _, l := range slices.Concat(links[:first], links[last+1:]) {
			spared[l.path] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(files), func(path string) bool { return spared[path] })
}

// run returns the first and the last index of the links to verify.
func (b *Batch) run(links []link, inTime map[string]bool) (first, last int) {
	first = len(links) - 1
	for i, l := range links {
		goesOn := i+1 == len(links) || links[i+1].start.Before(l.start) || links[i+1].start.Add(time.Second).After(b.From)
		if inTime[l.path] || goesOn && (b.To.IsZero() || l.start.Before(b.To)) {
			first, last = min(first, i), i
		}
	}
	first = min(first, last)
	// A flow that began in time is in a later file by its timeouts at most.
	if head, _ := filereader.ReadHead(osfile.System{}, links[last].path); head != nil && head.Meter != nil && !b.To.IsZero() {
		limit := b.To.Add(time.Duration((head.Meter.ActiveTimeout + head.Meter.IdleTimeout) * float64(time.Second)))
		for last+1 < len(links) && links[last+1].start.Before(limit) {
			last++
		}
	}
	return max(first-1, 0), min(last+1, len(links)-1)
}

// Listed returns the files that Choose chose from.
func (b *Batch) Listed() []string { return b.listing.Files }
