// Package source takes the records of a flow file through the stages that all reading commands share:
//
//	decode ─► selector ─► merge ─► anonymize ─► the command
//
// Each stage is a package of its own, and all but the first are optional. Package parallel can take over from decode
// for the flow records of an IPFIX file. Package fileset chooses the files and reads them one after another.
package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/anonymize"
	"flowprobe/internal/query/coverage"
	"flowprobe/internal/query/decode"
	"flowprobe/internal/query/merge"
	"flowprobe/internal/query/parallel"
	"flowprobe/internal/query/selector"
)

// Source says how files are read, which flows are wanted and who gets them. Options records always pass the
// selection. One goroutine owns a Source, and does not change its fields while it reads. There is nothing to close.
type Source struct {
	// Elements are the user's, which are known besides IANA's.
	Elements ipfix.Model
	// IPDRWide reads IPDR's unsignedByte and unsignedShort as four octets.
	IPDRWide bool

	// Filter, if it is set, must match a flow.
	Filter *filter.Filter
	// A flow must overlap [From, To). A zero time leaves that end open.
	From, To time.Time
	// EachWay selects a biflow's directions one by one, and leaves in its view only those that pass.
	EachWay bool
	// Coverage, if it is set, is told of each file, and of the flows that the Filter leaves out.
	Coverage *coverage.Tracker
	// Remarks learns of flows that the filter refuses though the user may want them.
	Remarks selector.Remarks

	// Scale multiplies the counts of each view by its sampling rate.
	Scale bool
	// Sampling sets and checks the sampling rates.
	Sampling Sampling
	// Totals, if it is set, reduces the running totals of each view, before flows are selected.
	Totals *view.Totals
	// Merge keeps the inputs apart, for an output that makes one session of them.
	Merge bool
	// Anonymize, if it is set, has records anonymized after they are selected. It needs Merge.
	Anonymize *anonymize.Key

	// OnRecord gets the records. It must be set.
	OnRecord RecordFunc
	// OnDamage is told what had to be skipped; reading goes on. It must be set.
	OnDamage func(path string, err error)
	// OnPause, if it is set, is called before a long wait for a pipe, once all records so far have been passed on.
	// An error ends the reading.
	OnPause func() error

	// BytesRead counts the bytes read from files, before decompression. Any goroutine may read it.
	BytesRead atomic.Int64

	current    *file // nil between files
	merger     merge.Merger
	rateKeeper view.RateKeeper       // of the merged output
	anonymizer *anonymize.Anonymizer // nil until the first record
	pool       *parallel.Pool        // nil unless several goroutines take the records
}

// RecordFunc gets a record and a way to its view, which are both valid during the call. An error ends the reading.
type RecordFunc = func(r *ipfix.Record, viewOf view.Lazy) error

// Until returns a RecordFunc that calls onRecord until ctx has ended, and then fails with the context's cause.
func Until(ctx context.Context, onRecord RecordFunc) RecordFunc {
	return func(r *ipfix.Record, viewOf view.Lazy) error {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return onRecord(r, viewOf)
	}
}

// ErrStopped matches, by errors.Is, an error that came from OnRecord or from a worker, and not from the input.
var ErrStopped = errors.New("stopped")

// stopError makes an error match ErrStopped, and leaves its text as it is.
type stopError struct{ error }

func (e stopError) Is(target error) bool { return target == ErrStopped }
func (e stopError) Unwrap() error        { return e.error }

// FileError returns err as a failure to read path. It leaves nil and ErrStopped, which are not the file's fault, alone.
func FileError(path string, err error) error {
	if err != nil && !errors.Is(err, ErrStopped) {
		return fmt.Errorf("read %s: %w", path, osfile.Cause(err))
	}
	return err
}

// Read passes on the records of one file; "-" is standard input. Damage goes to OnDamage, and is no error.
func (s *Source) Read(path string) error {
	f, err := filereader.Open(path)
	if err != nil {
		return FileError(path, err)
	}
	defer func() { _ = f.Close() }() // nothing was written
	if s.OnPause != nil && osfile.IsStream(path) {
		return FileError(path, s.ReadPipe(path, io.LimitedReader{}, f))
	}
	return FileError(path, s.ReadContent(path, osfile.Counting(f, &s.BytesRead)))
}

// ReadContent is Read for a file that the caller has opened. The path is only passed to OnDamage. It is left to the
// caller to count BytesRead and to apply FileError.
func (s *Source) ReadContent(path string, in io.Reader) error {
	f := &file{Source: s, path: path}
	s.Coverage.BeginFile(path)
	s.current = f
	f.decoder = decode.Decoder{
		Elements:   &s.Elements,
		IPDRWide:   s.IPDRWide,
		NewSession: f.newSession,
		OnDamage:   f.reportDamage,
		StopCause:  func() error { return f.stopCause },
	}
	err := f.decoder.Decode(in)
	s.merger.EndFile()
	s.current = nil
	return cmp.Or(f.stopCause, err)
}

// InParallel calls read, which must make its argument the Source's OnRecord and then read files. Meanwhile the flow
// records of IPFIX files are spread over a worker for each CPU, with views that have only the given parts.
// The first worker gets all other records and the flows with running totals; with Merge, it gets everything.
func (s *Source) InParallel(parts view.Parts, newWorker func() parallel.Worker, read func(RecordFunc) error) error {
	if newUnwatched := newWorker; s.watchesRates() {
		parts |= view.Counts
		newWorker = func() parallel.Worker { return &watchingWorker{Worker: newUnwatched(), source: s} }
	}
	pool := parallel.NewPool(s.Criteria(), parts, newWorker)
	if !s.Merge {
		s.pool = pool
		defer func() { s.pool = nil }()
	}
	return read(pool.TakeSerially)
}

// Criteria returns the fields of s that select flows.
func (s *Source) Criteria() selector.Criteria {
	window := selector.Window{From: s.From, To: s.To}
	return selector.Criteria{
		Filter: s.Filter, Window: window, EachWay: s.EachWay, Coverage: s.Coverage, Remarks: &s.Remarks,
	}
}

// Original returns the IPDR form of the current record, if it came in a document of another service than the probe's
// own. Otherwise it returns nil, as it does when records are anonymized or given a sampling rate. The result is valid
// as long as the record.
func (s *Source) Original() *ipdr.Original {
	if s.Anonymize != nil || s.Sampling.Given != nil || s.current == nil {
		return nil
	}
	return s.current.decoder.Original()
}

// Rewind resets BytesRead and forgets what was counted, merged and anonymized, so that the same files can be read
// again.
func (s *Source) Rewind() {
	if s.Totals != nil {
		*s.Totals = view.Totals{}
	}
	s.BytesRead.Store(0)
	s.merger = merge.Merger{}
	s.rateKeeper = view.RateKeeper{}
	s.anonymizer = nil
}
