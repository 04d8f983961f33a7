// Package follow passes on records as they reach live directories and growing files, each record once.
//
// It polls, so it works on any file system. Each open file is read through a descriptor that outlasts its name, and
// the sealed file that it becomes is recognised and not read again. Of a copy that a recovery makes, as many records
// are passed over as the original has given.
package follow

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
)

// Interval is the time from one Poll of Run to the next.
const Interval = 250 * time.Millisecond

// Follower follows some paths. One goroutine owns it, and calls Start, then Poll or Run, and then Close.
type Follower struct {
	// Files reads and verifies for the Follower, and counts the damage. If its Source has a From, the Follower starts
	// with all flows since then.
	Files *fileset.Set
	// Backlog is how many of the latest flows come first, if there is no From.
	Backlog  int
	OnRecord source.RecordFunc
	// OnPause is called when all records so far have been passed on. An error ends the following.
	OnPause func() error

	paths       []string
	directories map[string]*directory // by path; those among paths, and all below them
	named       map[string]*tail      // the growing files among paths, by path; nil for one that is read and done
	stopCause   error                 // the first error of OnRecord or OnPause
	hasFailed   bool
	isStarting  bool // the files that are found were there before the Follower
}

// Start passes on the flows that are there already and are wanted. A path that does not exist is waited for.
func (f *Follower) Start(paths []string) error {
	f.Files.IsFollowed = true
	f.paths = directoriesOfWildcards(paths)
	f.directories = map[string]*directory{}
	f.named = map[string]*tail{}
	for _, path := range f.paths {
		if !osfile.Exists(path) {
			slog.Warn("the path does not exist, and is waited for", "path", path)
		}
	}
	if f.Files.Anchors != nil {
		slog.Warn("open files are left out under --ca, so flows show only once their file is sealed")
	}
	if f.Files.From.IsZero() {
		f.startWithLatest()
	} else {
		f.startFromTime()
	}
	return f.Poll()
}

// directoriesOfWildcards replaces what DIR/* has matched in a probe's directory by DIR, since a wildcard cannot match
// the files that are yet to come.
func directoriesOfWildcards(paths []string) (replaced []string) {
	isMatched := map[string]bool{}
	for _, path := range paths {
		prefix, _ := manifest.ParseName(filepath.Base(path))
		if filereader.IsOpenName(path) || prefix != "" && len(paths) > 1 {
			isMatched[filepath.Dir(path)] = true
		}
	}
	isTaken := map[string]bool{}
	for _, path := range paths {
		if path = filepath.Clean(path); isMatched[filepath.Dir(path)] {
			path = filepath.Dir(path)
		}
		if !isTaken[path] {
			isTaken[path] = true
			replaced = append(replaced, path)
		}
	}
	return replaced
}

// Run polls until ctx ends, which is no error, or until OnRecord or OnPause fails.
func (f *Follower) Run(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(Interval):
			if err := f.Poll(); err != nil {
				return err
			}
		}
	}
}

// Poll passes on the records that have come since the last call, and calls OnPause. It returns only the errors of
// OnRecord and OnPause. Those of files are logged; see HasFailed.
func (f *Follower) Poll() error {
	f.look(f.readSealed)
	for _, t := range f.tails() {
		t.advance()
	}
	if f.stopCause == nil {
		f.stopCause = f.OnPause()
	}
	return f.stopCause
}

// look finds the files that are new. It calls onSealed for the sealed ones, and makes a tail for each open one.
func (f *Follower) look(onSealed func(d *directory, path string)) {
	for _, path := range f.paths {
		info, err := os.Stat(path)
		switch {
		case err != nil: // it may come, or come back
		case info.IsDir():
			f.addDirectory(path)
		default:
			f.lookAtNamed(path, info, onSealed)
		}
	}
	for isDone := map[string]bool{}; len(isDone) < len(f.directories); { // a listing may add subdirectories
		for _, path := range slices.Sorted(maps.Keys(f.directories)) {
			if !isDone[path] {
				isDone[path] = true
				f.directories[path].look(onSealed)
			}
		}
	}
	maps.DeleteFunc(f.directories, func(path string, d *directory) bool {
		return d.isAbsent && len(d.tails) == 0 && !slices.Contains(f.paths, path)
	})
}

func (f *Follower) addDirectory(path string) {
	if f.directories[path] == nil {
		f.directories[path] = newDirectory(f, path)
	}
}

// lookAtNamed starts to read a file that the user has named, and starts again if it has been replaced or truncated.
// Under Anchors, the file is read once, when it has a signature.
func (f *Follower) lookAtNamed(path string, info os.FileInfo, onSealed func(*directory, string)) {
	t, isKnown := f.named[path]
	if f.Files.Anchors != nil {
		if !isKnown && osfile.Exists(path+filereader.SignatureSuffix) {
			f.named[path] = nil
			onSealed(nil, path)
		}
		return
	}
	if t != nil {
		if own, err := t.file.Stat(); err == nil && os.SameFile(own, info) && info.Size() >= t.offset {
			return
		}
		slog.Warn("the file was replaced or truncated, and is read from its start", "file", path)
		t.advance()
		t.close()
	} else if isKnown {
		return
	}
	f.named[path] = nil
	if file, err := (osfile.System{}).Open(path, os.O_RDONLY, 0); err != nil {
		f.fail(source.FileError(path, err))
	} else {
		f.named[path] = &tail{follower: f, path: path, file: file}
	}
}

// tails returns the tails of all directories and named files.
func (f *Follower) tails() (all []*tail) {
	for _, path := range slices.Sorted(maps.Keys(f.directories)) {
		all = append(all, f.directories[path].tails...)
	}
	for _, path := range f.paths {
		if t := f.named[path]; t != nil {
			all = append(all, t)
		}
	}
	return all
}

// readSealed passes on those records of a new sealed file that its open file has not given. d may be nil.
func (f *Follower) readSealed(d *directory, path string) {
	var position cursor
	if t := d.takeTailOf(path); t != nil {
		t.advance()
		isSame := t.open.IsAt(path)
		t.close()
		if isSame {
			return
		}
		position.given = t.given
	}
	if osfile.IsStream(path) { // a stray pipe would block
		f.fail(source.FileError(path, osfile.ErrIrregular))
		return
	}
	f.read([]string{path}, position.passingNew(f.deliver))
}

// read chooses among paths, as any reading command does, and passes the records to onRecord.
func (f *Follower) read(paths []string, onRecord source.RecordFunc) {
	if f.stopCause != nil {
		return
	}
	if err := f.Files.Choose(paths); err != nil {
		f.fail(err)
		return
	}
	_ = f.Files.Read(onRecord) // it returns the Failures, and an error that deliver has noted
	f.fail(f.Files.Failures())
	f.Files.Close()
}

// deliver calls OnRecord, and notes its error.
func (f *Follower) deliver(r *ipfix.Record, viewOf view.Lazy) error {
	if f.stopCause == nil {
		f.stopCause = f.OnRecord(r, viewOf)
	}
	return f.stopCause
}

// fail logs an error about a file, unless it is nil or only the echo of an error of OnRecord.
func (f *Follower) fail(err error) {
	if err != nil && !errors.Is(err, source.ErrStopped) {
		f.hasFailed = true
		slog.Error(err.Error())
	}
}

// HasFailed reports whether a file could not be read, was refused or was missed.
func (f *Follower) HasFailed() bool { return f.hasFailed }

// Close closes the files that are being followed.
func (f *Follower) Close() {
	for _, t := range f.tails() {
		t.close()
	}
}
