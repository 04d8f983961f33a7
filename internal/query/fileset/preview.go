package fileset

// This file reads files a first time, for what a command must know before it starts: the columns, or the time span.
// Such a preview passes over damage and unreadable files in silence, since Read reports them afterwards.

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/discover"
	"flowprobe/internal/query/source"
)

func ignoreDamage(string, error) {}

// HoldsRecords reports whether a reading command would take a record from the regular file at path.
// It reads only as far as the first record.
func HoldsRecords(path string) bool {
	return slices.ContainsFunc([]bool{false, true}, func(isIPDRWide bool) bool {
		s := &source.Source{IPDRWide: isIPDRWide, OnDamage: ignoreDamage}
		s.OnRecord = func(*ipfix.Record, view.Lazy) error { return io.EOF }
		err := osfile.With(osfile.System{}, path, func(f osfile.File) error { return s.ReadContent(path, f) })
		return errors.Is(err, source.ErrStopped)
	})
}

// Columns reads all Files to learn the columns of the selected records, and sets Described.
// It first replaces each pipe in Files by a temporary copy, which lasts until Close.
func (s *Set) Columns(withOptions bool) ([]discover.Column, error) {
	if err := s.copyPipes(s.Files); err != nil {
		return nil, err
	}
	finder := &discover.Finder{WithOptions: withOptions}
	err := s.InParallel(discover.Parts, finder.NewWorker, func(onRecord source.RecordFunc) error {
		s.OnRecord = onRecord
		s.OnDamage = ignoreDamage
		for _, path := range s.Files {
			if err := s.readFile(path); errors.Is(err, source.ErrStopped) {
				return err
			}
		}
		return nil
	})
	s.Rewind()
	s.Described = finder.Described()
	return finder.Columns(), err
}

// Span returns when the flows under paths begin and end, going by the first and the last file that has times.
// The times are zero if no file has any. Span replaces each pipe in paths by a temporary copy, which lasts until Close.
func (s *Set) Span(paths []string) (start, end time.Time, err error) {
	if err := s.copyPipes(paths); err != nil {
		return start, end, err
	}
	listing, err := filereader.List(paths)
	if err != nil {
		return start, end, err
	}
	s.listing = *listing
	// The order of the listing is that of the paths, which need not be that of time.
	files := slices.Clone(listing.Files)
	startInName := map[string]time.Time{}
	for _, path := range files {
		startInName[path] = manifest.StartOf(filepath.Base(path))
	}
	if !slices.ContainsFunc(files, func(path string) bool { return startInName[path].IsZero() }) {
		slices.SortStableFunc(files, func(a, b string) int { return startInName[a].Compare(startInName[b]) })
	}
	for i := len(files) - 1; i >= 0 && end.IsZero(); i-- {
		_, end = s.spanOf(files[i])
		s.lastWithTimes = files[i]
	}
	for i := 0; i < len(files) && start.IsZero() && !end.IsZero(); i++ {
		start, _ = s.spanOf(files[i])
	}
	s.Rewind()
	return start, end, nil
}

// spanOf returns the time window that a file states. If it states none, spanOf reads the file's flows to find it.
func (s *Set) spanOf(path string) (start, end time.Time) {
	start, end, ok := new(filereader.Peeker).Window(path)
	if ok {
		return start, end
	}
	s.OnDamage = ignoreDamage
	s.OnRecord = func(r *ipfix.Record, viewOf view.Lazy) error {
		v := viewOf()
		if r.Template.IsOptions() || v.Start.IsZero() {
			return nil
		}
		if start.IsZero() || v.Start.Before(start) {
			start = v.Start
		}
		if v.End.After(end) {
			end = v.End
		}
		return nil
	}
	_ = s.readFile(path) // Read reports the failure
	return start, end
}

// copyPipes replaces each pipe that the user has named in paths by the path of a copy, which can be read many times.
func (s *Set) copyPipes(paths []string) error {
	for i, path := range paths {
		if !osfile.IsStream(path) || s.listing.Found(path) {
			continue
		}
		f, err := copyToUnnamedFile(path)
		if err != nil {
			return fmt.Errorf("read %s: %w", path, err)
		}
		s.pipeCopies = append(s.pipeCopies, f)
		paths[i] = fmt.Sprint("/proc/self/fd/", f.Fd())
	}
	return nil
}

// copyToUnnamedFile copies path to a temporary file without a name, so that even a crash leaves nothing behind.
func copyToUnnamedFile(path string) (*os.File, error) {
	in, err := filereader.Open(path)
	if err != nil {
		return nil, err
	}
	f, err := os.CreateTemp("", "probe-")
	if err != nil {
		return nil, err
	}
	if err = os.Remove(f.Name()); err == nil {
		_, err = io.Copy(f, in)
	}
	return f, err
}
