package ship

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
)

const (
	// recordName is the file that lists the shipped files of its directory, a name on each line.
	recordName = ".shipped"
	// newRecordSuffix is added to that name while the file is written anew.
	newRecordSuffix = ".new"
	// maxRecordSize is the most that is read of the record: about five million names.
	maxRecordSize = 256 << 20
	// maxUnwritten is the most bytes of names that are kept while the disk refuses them.
	maxUnwritten = 16 << 20
	// compactionSlack is how much the record may grow beyond twice its compacted size before it is compacted again.
	compactionSlack = 1 << 20
)

// record is the list of a directory's shipped files. Whatever goes wrong with it only makes the next start ship files
// again, so it logs its errors and returns none. Others may write to the directory, so it writes only to a file that it
// has created. A nil record does nothing.
type record struct {
	dir  string
	disk osfile.NoLinks
	log  throttle.Log

	file      osfile.File // nil until the file could be created
	size      int64       // of the whole lines in file
	compactAt int64       // the size at which the record is compacted next
	unwritten []byte      // lines that are not on disk yet
}

func (r *record) path() string { return filepath.Join(r.dir, recordName) }

// compact replaces the record by one with only the names that keep accepts, and returns those names.
func (r *record) compact(keep func(name string) bool) (names map[string]bool) {
	err := osfile.With(r.disk, r.path(), func(f osfile.File) (err error) {
		names, err = readNames(f, keep)
		return err
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		slog.Warn("cannot read all of the record of shipped files: some may be shipped again",
			"file", r.path(), "error", err)
	}
	r.closeFile()
	for _, name := range slices.Sorted(maps.Keys(names)) {
		r.unwritten = append(append(r.unwritten, name...), '\n')
	}
	r.compactAt = 2*int64(len(r.unwritten)) + compactionSlack
	r.flush()
	return names
}

// readNames returns the names in a record that keep accepts. With an error, it returns those before the error. It
// ignores a last line without a newline, which a crash may have cut short.
func readNames(in io.Reader, keep func(name string) bool) (map[string]bool, error) {
	names := map[string]bool{}
	lines := bufio.NewReader(io.LimitReader(in, maxRecordSize))
	for {
		line, err := lines.ReadSlice('\n')
		switch {
		case errors.Is(err, io.EOF):
			return names, nil
		case errors.Is(err, bufio.ErrBufferFull):
			return names, errors.New("a line is too long to be a file's name")
		case err != nil:
			return names, err
		}
		if name := string(line[:len(line)-1]); !strings.Contains(name, "/") && keep(name) {
			names[name] = true
		}
	}
}

// add records durably that the named file is shipped.
func (r *record) add(name string) {
	if r == nil {
		return
	}
	isPresent := func(name string) bool { return osfile.Exists(filepath.Join(r.dir, name)) }
	// The directory is unlocked while a run waits for its last files, so another run may have replaced the record.
	if r.file != nil && !r.isInPlace() {
		r.compact(isPresent)
	}
	if len(r.unwritten) < maxUnwritten {
		r.unwritten = append(append(r.unwritten, name...), '\n')
	}
	r.flush()
	if r.size > r.compactAt && r.unwritten == nil {
		r.compact(isPresent)
	}
}

// flush brings the unwritten lines to disk, or else keeps them for the next call.
func (r *record) flush() {
	var err error
	if r.isInPlace() {
		err = r.writeTo(r.file, r.size)
	} else {
		err = r.create()
	}
	if err != nil {
		r.log.Warn("cannot write the record of shipped files: the next start may ship some again",
			slog.String("file", r.path()), throttle.Error(osfile.Cause(err)))
		return
	}
	r.size += int64(len(r.unwritten))
	r.unwritten = nil
}

// isInPlace reports whether the record's name leads to the open file.
func (r *record) isInPlace() bool {
	if r.file == nil {
		return false
	}
	named, _ := r.disk.Stat(r.path()) // if either call fails, SameFile reports false
	open, _ := r.file.Stat()
	return os.SameFile(named, open)
}

func (r *record) writeTo(f osfile.File, offset int64) error {
	_, err := f.WriteAt(r.unwritten, offset)
	return cmp.Or(err, f.Sync())
}

// create puts a new file with the unwritten lines in place of whatever has the record's name, and keeps it open.
func (r *record) create() error {
	r.closeFile()
	temporary := r.path() + newRecordSuffix
	_ = r.disk.Remove(temporary) // a crash may have left it; if it stays, Open fails
	f, err := r.disk.Open(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, filewriter.Mode)
	if err != nil {
		return err
	}
	if err = r.writeTo(f, 0); err == nil {
		err = r.disk.Rename(temporary, r.path(), true)
	}
	if err != nil {
		_, _ = f.Close(), r.disk.Remove(temporary) // the first error is the one to report
		return err
	}
	r.file = f
	return r.disk.SyncDir(r.dir)
}

func (r *record) closeFile() {
	if r.file != nil {
		_ = r.file.Close() // every write has been synced
	}
	r.file = nil
	r.size = 0
}

// close tries once more to write what the disk has refused, and closes the file.
func (r *record) close() {
	if r == nil {
		return
	}
	if r.unwritten != nil {
		r.flush()
	}
	r.closeFile()
}
