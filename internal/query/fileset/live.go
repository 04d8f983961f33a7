package fileset

// This file takes a consistent view of directories in which a probe seals, recovers and deletes files.

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/query/source"
)

const (
	// maxListings is how often the paths are listed at most, while open files keep vanishing.
	maxListings = 20
	// timeSlack is by how much a directory's modification time may lag behind a change.
	timeSlack = 2 * time.Second
	// maxHeldFiles is how many of the oldest sealed files of live directories are held open against retention.
	maxHeldFiles = 256
	// maxLeftOutLines is the most files that are named one by one for being left out.
	maxLeftOutLines = 20
)

// Why a file is left out, as the log says it.
const (
	WhyQuarantined = "it is quarantined (name it alone to read it, or vouch for it with probe sign)"
	whyFollowed    = "it is followed apart from the sealed files"
	whyUnverified  = "it is open, so it has no signature for --ca to verify yet"
	whyNotToSign   = "it is open, and only sealed files go into signed output (name it alone to read it)"
	whyTemporary   = "it is the unfinished output of a conversion or of probe run -w (name it alone to read it)"
)

// leftOutFile is a file with flows that is not read.
type leftOutFile struct{ path, why string }

// LogLeftOut tells the user that a file with flows is not read.
func LogLeftOut(path, why string) { slog.Warn("a file is left out", "file", path, "why", why) }

// list lists paths, and opens the open files that are to be read. Those are among the Files of the result.
func (s *Set) list(paths []string) (*filereader.Listing, error) {
	s.releaseFiles()
	s.leftOut = nil
	whyNoOpenFiles := s.whyNoOpenFiles(paths)
	listing, open, err := s.listAndOpen(paths, whyNoOpenFiles == "")
	if err != nil {
		return nil, err
	}
	isForeign := func(f *filereader.OpenFile) bool { return f.IsForeign && !slices.Equal(paths, []string{f.Path}) }
	for _, f := range open {
		if isForeign(f) {
			s.leftOut = append(s.leftOut, leftOutFile{f.Path, whyTemporary})
			_ = f.Close() // nothing was written
		}
	}
	s.open = map[string]*filereader.OpenFile{}
	for _, f := range filereader.Distinct(slices.DeleteFunc(open, isForeign), listing.Files) {
		s.open[f.Path] = f
		listing.Files = insertLastOfDirectory(listing.Files, f.Path)
	}
	for _, path := range listing.Others {
		final, _ := osfile.FinalName(path)
		switch isOpen := filereader.IsOpenName(path); {
		case isOpen && whyNoOpenFiles != "" && !s.IsFollowed:
			s.leftOut = append(s.leftOut, leftOutFile{path, whyNoOpenFiles})
		case !isOpen && filereader.IsFlowFile(final):
			s.leftOut = append(s.leftOut, leftOutFile{path, whyTemporary})
		case filereader.IsQuarantined(path) && !s.IsFollowed:
			s.leftOut = append(s.leftOut, leftOutFile{path, WhyQuarantined})
		}
	}
	if len(listing.Files) == 0 {
		s.logLeftOut()
		return nil, fmt.Errorf("read %s: it holds no sealed flow files", paths[0])
	}
	return listing, nil
}

// whyNoOpenFiles returns the reason to leave open files out, or "" if they are read.
func (s *Set) whyNoOpenFiles(paths []string) string {
	isOther := func(path string) bool { return !filereader.IsOpenName(path) }
	switch {
	case s.IsFollowed:
		return whyFollowed
	case s.Anchors != nil:
		return whyUnverified
	case s.IsToBeSigned && slices.ContainsFunc(paths, isOther):
		return whyNotToSign
	}
	return ""
}

// listAndOpen lists paths, and with wantsOpen opens each open file that it sees.
//
// A file that is renamed while its directory is listed may show under both names or under neither. It is renamed only
// once, so one of two listings in a row has it. An open file that has gone before it could be opened is in the next
// listing, under its new name.
func (s *Set) listAndOpen(
	paths []string, wantsOpen bool,
) (listing *filereader.Listing, open []*filereader.OpenFile, err error) {
	isTried := map[string]bool{}
	for round := 1; ; round++ {
		began := time.Now()
		if listing, err = filereader.ListLive(paths); err != nil {
			for _, f := range open {
				_ = f.Close() // nothing was written
			}
			return nil, nil, err
		}
		isStale := round == 1 && hasChangedSince(listing, began.Add(-timeSlack))
		for _, path := range listing.Others {
			if !wantsOpen || !filereader.IsOpenName(path) || isTried[path] {
				continue
			}
			isTried[path] = true
			switch f, err := filereader.OpenUnfinished(path); {
			case err == nil:
				open = append(open, f)
			case errors.Is(err, fs.ErrNotExist):
				isStale = true
			case errors.Is(err, osfile.ErrIrregular):
				s.leftOut = append(s.leftOut, leftOutFile{path, err.Error()})
			default:
				s.refusals = errors.Join(s.refusals, source.FileError(path, err))
			}
		}
		if !isStale || round == maxListings {
			slices.SortFunc(open, func(a, b *filereader.OpenFile) int { return strings.Compare(a.Path, b.Path) })
			return listing, open, nil
		}
	}
}

// hasChangedSince reports whether a name in any listed directory may have changed since then.
func hasChangedSince(listing *filereader.Listing, then time.Time) bool {
	for dir := range listing.Roots {
		if info, err := os.Stat(dir); err == nil && info.ModTime().After(then) {
			return true
		}
	}
	return false
}

// insertLastOfDirectory inserts path after the last of files in the same directory, or else at the end.
func insertLastOfDirectory(files []string, path string) []string {
	dir, _ := filepath.Split(path)
	for i, other := range slices.Backward(files) {
		if otherDir, _ := filepath.Split(other); otherDir == dir {
			return slices.Insert(files, i+1, path)
		}
	}
	return append(files, path)
}

// holdOldest opens the first of Files that lie beside an open file, since retention deletes those next.
func (s *Set) holdOldest() {
	isLive := map[string]bool{}
	for _, path := range s.listing.Others {
		if filereader.IsOpenName(path) {
			isLive[filepath.Dir(path)] = true
		}
	}
	s.held = map[string]osfile.File{}
	for _, path := range s.Files {
		if len(isLive) == 0 || len(s.held) == maxHeldFiles {
			return
		}
		if isLive[filepath.Dir(path)] && s.open[path] == nil && s.listing.Found(path) {
			if f, err := (osfile.System{}).Open(path, os.O_RDONLY, 0); err == nil { // Read reports any error
				s.held[path] = f
			}
		}
	}
}

// releaseFiles closes the files that list and holdOldest have opened.
func (s *Set) releaseFiles() {
	for _, f := range s.open {
		_ = f.Close() // nothing was written
	}
	for _, f := range s.held {
		_ = f.Close()
	}
	s.open, s.held = nil, nil
}

func (s *Set) logLeftOut() {
	slices.SortFunc(s.leftOut, func(a, b leftOutFile) int { return strings.Compare(a.path, b.path) })
	for _, f := range s.leftOut[:min(len(s.leftOut), maxLeftOutLines)] {
		LogLeftOut(f.path, f.why)
	}
	if more := len(s.leftOut) - maxLeftOutLines; more > 0 {
		slog.Warn("more files are left out", "count", more)
	}
}
