// Package fileset handles the input files of one command as a whole. It finds them, leaves out those of other times,
// refuses those whose signatures do not verify, and reads the rest one after another.
package fileset

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"math"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/parallel"
	"flowprobe/internal/query/source"
)

// maxDamageLines is the most instances of damage that are logged one by one.
const maxDamageLines = 100

// Set is the input files of one command. One goroutine owns it, and calls Close at the end.
type Set struct {
	// Source reads each file. The Set overwrites its OnRecord and OnDamage.
	*source.Source
	// Anchors, if there are any, make Choose refuse each file that they do not verify.
	Anchors []*x509.Certificate
	// OnVerify, which may be nil, is called when Choose begins to verify files. Any goroutine may call bytesRead, until
	// Choose calls stop.
	OnVerify func(files []string, bytesRead func() int64) (stop func())
	// IsToBeSigned leaves out open files, unless only such are named. Anyone can add one to a directory that verifies.
	IsToBeSigned bool
	// IsFollowed says that the caller sees to open and quarantined files, so Choose passes over them in silence.
	IsFollowed bool
	// PreviewToPause makes Columns and Span look at a pipe only until it pauses. Read still takes all of it.
	PreviewToPause bool
	// Files are the paths to read. Choose sets them, or else the caller does.
	Files []string
	// Described are the names in the files' type records, once Columns has read them.
	Described []string

	listing filereader.Listing // the files that Choose chose from
	digests map[string]string  // the SHA-256 of each verified file, in hex, by path
	// predecessors has, by the path of a verified file, that of the file before it in its chain.
	predecessors map[string]string
	// lastWithTimes is the file by which Span has found the end of the flows. It must verify, since it decides the day.
	lastWithTimes string
	refusals      error // the files that did not verify
	gaps          error // the files that are missing from the verified chains
	failures      error // see Failures
	damageCount   int
	pipeCopies    map[string]*pipeCopy // by the path that stands for the pipe in Files

	open    map[string]*filereader.OpenFile // those among Files, by path
	held    map[string]osfile.File          // sealed files that retention may delete, by path
	leftOut []leftOutFile
}

// Read passes the records of all Files to onRecord, and logs their damage. It goes on past a file that fails, and
// stops only if onRecord fails. It returns the Failures, joined with the error of onRecord.
func (s *Set) Read(onRecord source.RecordFunc) error {
	s.OnRecord = onRecord
	s.OnDamage = s.LogDamage
	s.failures = errors.Join(s.refusals, s.gaps)
	s.offerEarlierFiles()
	defer s.warnOfUnmatchedTeardowns()
	for _, path := range s.Files {
		var err error
		if c := s.pipeCopies[path]; c != nil && c.rest != nil {
			start := io.LimitedReader{R: io.NewSectionReader(c.file, 0, c.size), N: c.size}
			err = source.FileError(c.name, s.ReadPipe(c.name, start, c.rest))
		} else {
			err = s.readFile(path)
		}
		if errors.Is(err, fs.ErrNotExist) && s.mayHaveExpired(path) {
			slog.Warn("a file was moved or deleted before its turn came", "file", path)
			continue
		}
		if errors.Is(err, source.ErrStopped) {
			return errors.Join(s.failures, err)
		}
		s.failures = errors.Join(s.failures, err)
	}
	return s.failures
}

// mayHaveExpired reports whether a listed file has gone as retention would have taken it. Retention goes
// from the oldest file on, so a verified file that goes before its predecessor has left a gap.
func (s *Set) mayHaveExpired(path string) bool {
	predecessor := s.predecessors[path]
	return s.listing.Found(path) && !osfile.Exists(path) && (predecessor == "" || !osfile.Exists(predecessor))
}

// ReadInParallel is Read with a worker for each CPU; see source.Source.InParallel.
func (s *Set) ReadInParallel(parts view.Parts, newWorker func() parallel.Worker) error {
	return s.InParallel(parts, newWorker, s.Read)
}

// Failures returns the errors of the files that the last Read could not read, or that Choose refused or found missing.
// It leaves out the error that stopped the reading, if any did.
func (s *Set) Failures() error { return s.failures }

// readFile reads one file. A path that the user has named may be a pipe, unless it was verified. One that was found in
// a directory must be a regular file, so that a stray pipe cannot block the command.
func (s *Set) readFile(path string) error {
	if f := s.open[path]; f != nil {
		return source.FileError(path, s.ReadContent(path, osfile.Counting(f.Content(), &s.BytesRead)))
	}
	digest, isVerified := s.digests[path]
	if !isVerified && !s.listing.Found(path) {
		return s.Source.Read(path)
	}
	read := func(f io.Reader) error {
		in := osfile.Counting(f, &s.BytesRead)
		if isVerified {
			return s.readVerified(path, in, digest)
		}
		return s.ReadContent(path, in)
	}
	if f := s.held[path]; f != nil {
		return source.FileError(path, read(io.NewSectionReader(f, 0, math.MaxInt64)))
	}
	return source.FileError(path, osfile.With(osfile.System{}, path, func(f osfile.File) error { return read(f) }))
}

// readVerified reads a file, and fails afterwards if its bytes are not those that were verified.
func (s *Set) readVerified(path string, in io.Reader, verifiedDigest string) error {
	hash := sha256.New()
	if err := s.ReadContent(path, io.TeeReader(in, hash)); err != nil {
		return err
	}
	if _, err := io.Copy(hash, in); err != nil { // the decoder may have left a rest
		return err
	}
	if hex.EncodeToString(hash.Sum(nil)) != verifiedDigest {
		return errors.New("it changed after it was verified, so its records are not to be trusted")
	}
	return nil
}

// LogDamage logs and counts damage, as Read does. It can be the OnDamage of the Source.
func (s *Set) LogDamage(path string, err error) {
	s.damageCount++
	if s.damageCount <= maxDamageLines {
		slog.Warn("damaged input", "file", path, "error", err)
	}
}

// Damaged reports whether Read has met damage. If there was too much to log it all, Damaged logs how much more.
func (s *Set) Damaged() bool {
	if s.damageCount > maxDamageLines {
		slog.Warn("more damage was not logged", "count", s.damageCount-maxDamageLines)
	}
	return s.damageCount > 0
}

// Close closes the files that are held open, and deletes the copies of pipes that Columns and Span have made.
func (s *Set) Close() {
	s.releaseFiles()
	for _, c := range s.pipeCopies {
		_ = c.file.Close() // the file has no name, so this deletes it, and its content no longer matters
	}
}
