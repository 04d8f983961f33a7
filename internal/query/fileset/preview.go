package fileset

// This file reads files a first time, for what a command must know before it starts: the columns, or the time span.
// Such a preview passes over damage and unreadable files in silence, since Read reports them afterwards.

import (
	"errors"
	"io"
	"slices"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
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
