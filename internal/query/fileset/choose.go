package fileset

// This file decides which files are read: by their time windows, and by their signatures.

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
	"flowprobe/internal/query/selector"
)

// Choose sets Files from paths, which name files or directories. It takes the files that may have flows between the
// Source's From and To and, if there are Anchors, that verify. A file that is refused or is missing from its chain
// is no error here: Read reports it, after it has read the others. An open file is taken as it is at this moment, so
// each reading gives the same records. Choose logs the files with flows that it leaves out.
func (s *Set) Choose(paths []string) error {
	s.refusals, s.gaps = nil, nil
	listing, err := s.list(paths)
	if err != nil {
		return err
	}
	s.listing = *listing
	s.logLeftOut()
	defer s.holdOldest()
	if s.Anchors == nil {
		s.Files = s.inWindow(listing.Files)
		return nil
	}
	options := &audit.Options{Excerpt: true, Listing: listing, HoldsRecords: HoldsRecords}
	options.Anchors = s.Anchors
	options.Now = time.Now()
	stopProgress := func() {}
	options.Choose = func(files []string) []string { // it is called again if the directory changes meanwhile
		if s.window().IsBounded() {
			files = s.toVerify(files)
		}
		if s.OnVerify != nil {
			stopProgress()
			stopProgress = s.OnVerify(files, options.BytesRead.Load)
		}
		return files
	}
	report, err := audit.Run(paths, options)
	stopProgress()
	if err != nil {
		return err
	}
	s.takeVerified(report)
	return nil
}

// takeVerified sets Files to the files that have passed an audit, and notes why the others have not.
func (s *Set) takeVerified(report *audit.Report) {
	for _, w := range report.Warnings {
		slog.Warn("a file verifies, but its proof is weak", "file", w.Path, "why", w.Text)
	}
	s.Files = nil
	s.digests = map[string]string{}
	s.predecessors = predecessorsIn(report.Files)
	for _, f := range audit.Abridge(report.Files) {
		if f.Status == audit.OK {
			s.Files = append(s.Files, f.Path)
			s.digests[f.Path] = f.SHA256
			continue
		}
		failure := fmt.Errorf("read %s: refused as %s: %s", f.Path, f.Status, f.Cause)
		if f.Status == audit.Missing {
			s.gaps = errors.Join(s.gaps, failure)
		} else {
			s.refusals = errors.Join(s.refusals, failure)
		}
	}
}

// predecessorsIn maps the path of each file to that of the file before it in its chain, if that is among files.
func predecessorsIn(files []*audit.File) map[string]string {
	pathOf := map[string]string{} // by digest
	for _, f := range files {
		if f.Status == audit.OK {
			pathOf[f.SHA256] = f.Path
		}
	}
	predecessors := map[string]string{}
	for _, f := range files {
		if f.Status == audit.OK && f.Chain != nil {
			predecessors[f.Path] = pathOf[f.Chain.Previous]
		}
	}
	return predecessors
}

// Listed returns all files that Choose chose from, including those that it left out.
func (s *Set) Listed() []string { return s.listing.Files }

// TakeGaps returns an error for the files that Choose has found missing from their chains, or nil.
// Read then no longer fails for them.
func (s *Set) TakeGaps() error {
	gaps := s.gaps
	s.gaps = nil
	return gaps
}

func (s *Set) window() *selector.Window { return new(s.Criteria().Window) }

// inWindow returns files without those whose own time window record lies outside the time that is asked for.
// A file's name cannot rule it out: the name tells when the file was begun, and a flow may be from any time before.
func (s *Set) inWindow(files []string) (chosen []string) {
	window := s.window()
	if !window.IsBounded() {
		return files
	}
	isOutside := func(peeker *filereader.Peeker, path string) bool {
		// An open file has no window yet, nor has the start of a pipe. Peeking would use a pipe up.
		if s.open[path] != nil || s.pipeCopies[path] != nil || !s.listing.Found(path) && osfile.IsStream(path) {
			return false
		}
		start, end, ok := peeker.Reach(path)
		return ok && !window.Overlaps(start, end.Add(time.Second)) // whole seconds may have cut off a fraction
	}
	ruledOut := peekAt(files, isOutside)
	for i, path := range files {
		if ruledOut[i] {
			slog.Debug("skipped by its time window", "file", path)
		} else {
			chosen = append(chosen, path)
		}
	}
	return chosen
}

// peekAt returns what peek finds for each of files. It uses all CPUs.
func peekAt[T any](files []string, peek func(peeker *filereader.Peeker, path string) T) []T {
	found := make([]T, len(files))
	var peeking sync.WaitGroup
	workers := runtime.GOMAXPROCS(0)
	for worker := range workers {
		peeking.Go(func() {
			var peeker filereader.Peeker
			for i := worker; i < len(files); i += workers {
				found[i] = peek(&peeker, files[i])
			}
		})
	}
	peeking.Wait()
	return found
}

// chainLink is a file that is named like the files of a chain, with what its name says.
type chainLink struct {
	path     string
	position uint64
	start    time.Time // in whole seconds
}

// toVerify returns the files that must be verified to answer for the time that is asked for. The time window of an
// unverified file may be forged to hide it. So toVerify takes, of each chain, an unbroken run of files that reaches
// beyond that time at both ends. It also takes all files that are of no meter's chain.
func (s *Set) toVerify(files []string) []string {
	isInWindow := map[string]bool{s.lastWithTimes: true}
	for _, path := range s.inWindow(files) {
		isInWindow[path] = true
	}
	chains := claimedChains(files)
	isSpared := map[string]bool{}
	for _, links := range chains {
		slices.SortStableFunc(links, func(a, b chainLink) int { return cmp.Compare(a.position, b.position) })
		first, last := s.runToVerify(links, isInWindow)
		for _, link := range slices.Concat(links[:first], links[last+1:]) {
			isSpared[link.path] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(files), func(path string) bool { return isSpared[path] })
}

// claimedChains groups the unverified files of meters by the chain id that each of them claims, whatever their
// directories. A false id hides nothing: the file is missed in the run of its chain, or lies outside that run.
// It leaves out the chains that share a directory with another, so that all their files are verified.
func claimedChains(files []string) map[string][]chainLink {
	files = slices.DeleteFunc(slices.Clone(files), func(path string) bool {
		prefix, _ := manifest.ParseName(filepath.Base(path))
		return prefix != manifest.ChainPrefix
	})
	ids := peekAt(files, (*filereader.Peeker).ChainID)
	chainIn := map[string]string{} // by directory
	isMixed := map[string]bool{}
	for i, path := range files {
		if dir := filepath.Dir(path); ids[i] != "" {
			chainIn[dir] = cmp.Or(chainIn[dir], ids[i])
			isMixed[dir] = isMixed[dir] || chainIn[dir] != ids[i]
		}
	}
	mustBeWhole := map[string]bool{"": true} // by id; a file that claims no chain is always verified
	for i, path := range files {
		if isMixed[filepath.Dir(path)] {
			mustBeWhole[ids[i]] = true
		}
	}
	chains := map[string][]chainLink{}
	for i, path := range files {
		if id, name := ids[i], filepath.Base(path); !mustBeWhole[id] {
			_, position := manifest.ParseName(name)
			chains[id] = append(chains[id], chainLink{path, position, manifest.StartOf(name)})
		}
	}
	return chains
}

// runToVerify returns the indexes of the first and the last link to verify, of a chain that is sorted by position.
// The run covers each file that its time window or its name puts in the time asked for, and one more at each end.
func (s *Set) runToVerify(links []chainLink, isInWindow map[string]bool) (first, last int) {
	first = len(links) - 1
	for i, link := range links {
		// By the names, a file lasts until the next begins. If the clock was set back, its end is unknown.
		isEndUnknown := i+1 == len(links) || links[i+1].start.Before(link.start)
		mayEndAfterFrom := isEndUnknown || links[i+1].start.Add(time.Second).After(s.From)
		beginsBeforeTo := s.To.IsZero() || link.start.Before(s.To)
		if isInWindow[link.path] || mayEndAfterFrom && beginsBeforeTo {
			first, last = min(first, i), i
		}
	}
	first = min(first, last)
	// A flow that began before To is written later, by at most the meter's timeouts.
	head, _ := filereader.ReadHead(osfile.System{}, links[last].path)
	if head != nil && head.Meter != nil && !s.To.IsZero() {
		seconds := head.Meter.ActiveTimeout + head.Meter.IdleTimeout
		writtenBy := s.To.Add(time.Duration(seconds * float64(time.Second)))
		for last+1 < len(links) && links[last+1].start.Before(writtenBy) {
			last++
		}
	}
	return max(first-1, 0), min(last+1, len(links)-1)
}
