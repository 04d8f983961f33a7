package follow

// This file decides which of the flows that are there at the start are passed on.

import (
	"cmp"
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
)

// maxBacklogFiles is how many of the newest sealed files are searched for the backlog.
const maxBacklogFiles = 3

// startFromTime reads the directories' sealed files as any reading command does, and marks them as seen.
func (f *Follower) startFromTime() {
	hasNoSealedFiles := func(path string) bool {
		listing, err := filereader.List([]string{path})
		return err != nil || len(listing.Roots) == 0
	}
	dirs := slices.DeleteFunc(slices.Clone(f.paths), hasNoSealedFiles)
	if len(dirs) == 0 {
		return
	}
	f.read(dirs, f.deliver)
	for _, path := range slices.Concat(f.Files.Listed(), f.Files.Files) {
		f.addDirectory(filepath.Dir(path))
		f.directories[filepath.Dir(path)].markSeen(filepath.Base(path))
	}
}

// presentFile is a file that was there at the start.
type presentFile struct {
	path    string
	changed time.Time
	tail    *tail // nil for a sealed file
	cursor  cursor
}

// startWithLatest passes over all that is there, except for the last Backlog flows of the files that changed last.
func (f *Follower) startWithLatest() {
	var sealed []string
	f.isStarting = true
	f.look(func(_ *directory, path string) { sealed = append(sealed, path) })
	f.isStarting = false
	var files []*presentFile
	for _, path := range newest(sealed, min(f.Backlog, maxBacklogFiles)) {
		files = append(files, &presentFile{path: path, changed: modificationTime(os.Stat(path))})
	}
	for _, t := range f.tails() {
		files = append(files, &presentFile{path: t.path, changed: modificationTime(t.file.Stat()), tail: t})
	}
	slices.SortStableFunc(files, func(a, b *presentFile) int { return a.changed.Compare(b.changed) })
	wanted := uint64(f.Backlog)
	for _, file := range slices.Backward(files) {
		if file.tail == nil && wanted == 0 {
			file.path = ""
			continue
		}
		present := f.count(file)
		shown := min(present.flows, wanted)
		wanted -= shown
		file.cursor.given = tally{flows: present.flows - shown, options: present.options}
	}
	for _, file := range files {
		if file.tail != nil {
			file.tail.cursor = file.cursor
			file.tail.advance()
		} else if file.path != "" && !osfile.IsStream(file.path) {
			f.read([]string{file.path}, file.cursor.passingNew(f.deliver))
		}
	}
}

// newest returns the last n of paths by the times in their names, and then by the names.
func newest(paths []string, n int) []string {
	type datedPath struct {
		start time.Time
		path  string
	}
	var latest []datedPath
	for _, path := range paths {
		latest = append(latest, datedPath{manifest.StartOf(filepath.Base(path)), path})
		slices.SortFunc(latest, func(a, b datedPath) int {
			return cmp.Or(a.start.Compare(b.start), cmp.Compare(a.path, b.path))
		})
		latest = slices.Delete(latest, 0, max(len(latest)-n, 0))
	}
	var chosen []string
	for _, p := range latest {
		chosen = append(chosen, p.path)
	}
	return chosen
}

// modificationTime returns the time in the result of a Stat, or the zero time if that has failed.
func modificationTime(info os.FileInfo, err error) time.Time {
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}

// count returns how many wanted records a file has now. The reading that follows reports any damage and any error.
func (f *Follower) count(file *presentFile) (present tally) {
	f.Files.OnDamage = func(string, error) {}
	f.Files.OnRecord = func(r *ipfix.Record, _ view.Lazy) error {
		*present.of(r)++
		return nil
	}
	read := func(in osfile.File) error {
		info, err := in.Stat()
		if err != nil {
			return err
		}
		return f.Files.ReadContent(file.path, filereader.Unfinished(io.NewSectionReader(in, 0, info.Size())))
	}
	if file.tail != nil {
		_ = read(file.tail.file)
	} else {
		_ = osfile.With(osfile.System{}, file.path, read)
	}
	return present
}
