package follow

// This file finds what is new in one directory.

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
)

const (
	// settleTime is how long a directory's modification time may hide a further change. It is also how long a file
	// that another program copies in must stay unchanged to count as complete.
	settleTime = 2 * time.Second
	// restFactor is how many times as long as its last listing a directory is left alone, which bounds the CPU time.
	restFactor = 20
	// orphanTime is how long an open file is still read after it has lost its name and no sealed form has shown up.
	// A probe restores a removed open file at its next sync.
	orphanTime = 2 * time.Minute
	// firstUnchainedNumber is the least number in the name of a collector's unsigned file over TLS or DTLS.
	firstUnchainedNumber = 9_000_000_000
)

// directory is a followed directory, without its subdirectories.
type directory struct {
	follower *Follower
	path     string
	tails    []*tail
	// seen has the names of the files that are dealt with, each with the number of the last listing that had it.
	seen map[string]uint32
	// unready has the names of the open files that have no tail yet, since they are blank or are being recovered into.
	unready map[string]bool
	// waiting has the names of the sealed files that are not read yet, with the time when each was found.
	waiting      map[string]time.Time
	lastPosition uint64 // the highest in the chain so far

	listings     uint32
	modified     time.Time // the directory's modification time at the last listing
	modifiedSeen time.Time // when that time was first seen
	isSettled    bool      // the last listing has all changes up to modified
	restsUntil   time.Time
	isAbsent     bool
	isUnreadable bool
}

func newDirectory(f *Follower, path string) *directory {
	return &directory{
		follower: f, path: path,
		seen: map[string]uint32{}, unready: map[string]bool{}, waiting: map[string]time.Time{},
	}
}

// positionIn returns the position in a chain that a sealed file's name claims, or 0.
func positionIn(name string) uint64 {
	if prefix, number := manifest.ParseName(name); manifest.IsChained(prefix) && number < firstUnchainedNumber {
		return number
	}
	return 0
}

func (d *directory) markSeen(name string) {
	d.seen[name] = d.listings
	d.lastPosition = max(d.lastPosition, positionIn(name))
}

// look lists the directory if it may have changed. It calls onSealed for each new sealed file, and makes a tail for
// each new open file.
func (d *directory) look(onSealed func(*directory, string)) {
	now := time.Now()
	info, err := os.Stat(d.path)
	if osfile.IsFault(err) { // it may pass, as on a network's file system
		return
	}
	d.isAbsent = err != nil || !info.IsDir()
	if !d.isAbsent && !info.ModTime().Equal(d.modified) {
		d.modified, d.modifiedSeen, d.isSettled = info.ModTime(), now, false
	}
	var sealed []string
	isDue := (!d.isSettled || len(d.waiting) > 0) && !now.Before(d.restsUntil)
	if !d.isAbsent && isDue {
		sealed = d.list(now)
		d.restsUntil = now.Add(restFactor * time.Since(now))
		d.isSettled = now.Sub(d.modifiedSeen) > settleTime
		d.takeSealed(onSealed)
	}
	d.takeOpen(sealed)
	if d.isAbsent || isDue || d.isSettled {
		d.dropOrphans(now)
	}
}

// list notes the new names, and forgets those that have gone. It returns the paths of all sealed files, if there is a
// new open file to compare them with.
func (d *directory) list(now time.Time) (sealed []string) {
	d.listings++
	err := d.eachEntry(func(e fs.DirEntry) { d.note(e, now) })
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !d.isUnreadable {
		d.follower.fail(source.FileError(d.path, err))
	}
	if d.isUnreadable = err != nil; d.isUnreadable {
		return nil
	}
	// A name stays for one listing more, since a listing may miss a file that is being replaced.
	maps.DeleteFunc(d.seen, func(_ string, listing uint32) bool { return listing+1 < d.listings })
	if len(d.unready) == 0 {
		return nil
	}
	for _, names := range []iter.Seq[string]{maps.Keys(d.seen), maps.Keys(d.waiting)} {
		for name := range names {
			if filereader.IsFlowFile(name) {
				sealed = append(sealed, filepath.Join(d.path, name))
			}
		}
	}
	return sealed
}

// eachEntry goes through the directory without holding all of its names.
func (d *directory) eachEntry(each func(fs.DirEntry)) error {
	dir, err := os.Open(d.path)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }() // nothing was written
	for {
		entries, err := dir.ReadDir(1024)
		for _, e := range entries {
			each(e)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// note takes one entry of a listing. A quarantined file is never read, since it may repeat a recovered one.
func (d *directory) note(e fs.DirEntry, now time.Time) {
	name := e.Name()
	if _, isSeen := d.seen[name]; isSeen {
		d.seen[name] = d.listings
		return
	}
	switch {
	case e.IsDir() && name != "lost+found":
		d.follower.addDirectory(filepath.Join(d.path, name))
	case e.IsDir():
	case filereader.IsFlowFile(name):
		d.waiting[name] = cmp.Or(d.waiting[name], now)
	case filereader.IsOpenName(name) && d.follower.Files.Anchors == nil:
		d.unready[name] = true
	case filereader.IsQuarantined(name):
		d.markSeen(name)
		if path := filepath.Join(d.path, name); !osfile.Exists(path + filereader.SignatureSuffix) {
			fileset.LogLeftOut(path, fileset.WhyQuarantined)
		}
	}
}

// takeSealed calls onSealed for the waiting files that are ready, a chain's in the order of their positions.
func (d *directory) takeSealed(onSealed func(*directory, string)) {
	type positioned struct {
		position uint64
		name     string
	}
	var files []positioned
	for name := range d.waiting {
		files = append(files, positioned{positionIn(name), name})
	}
	slices.SortFunc(files, func(a, b positioned) int {
		return cmp.Or(cmp.Compare(a.position, b.position), cmp.Compare(a.name, b.name))
	})
	stillWaiting := map[string]time.Time{} // a new map gives back the room of the first listing
	for _, file := range files {
		path, found := filepath.Join(d.path, file.name), d.waiting[file.name]
		if !d.follower.isStarting && !d.check(path, file.position, time.Since(found) < settleTime) {
			stillWaiting[file.name] = found
			continue
		}
		d.markSeen(file.name)
		onSealed(d, path)
	}
	d.waiting = stillWaiting
}

// check reports whether a new sealed file is to be read now. A file that has just been found may wait for its
// signature or for the files before it. After that, check reports the files that are missed.
func (d *directory) check(path string, position uint64, isJustFound bool) bool {
	isAfterGap := d.lastPosition > 0 && position > d.lastPosition+1
	lacksSignature := d.follower.Files.Anchors != nil && !osfile.Exists(path+filereader.SignatureSuffix)
	if isJustFound && (isAfterGap || lacksSignature) || d.indexOfTail(path) < 0 && isBeingCopied(path) {
		return false
	}
	if isAfterGap {
		d.reportGap(d.lastPosition+1, position-1)
	}
	return true
}

// reportGap reports the files from the position first to last, unless they were followed while they were open.
func (d *directory) reportGap(first, last uint64) {
	missed := last - first + 1
	for _, t := range d.tails {
		if missed > 0 && !t.open.IsAt(t.path) && t.open.MayHavePosition(first, last) {
			missed--
		}
	}
	if missed > 0 {
		d.follower.fail(fmt.Errorf("read %s: of the files at positions %d to %d, %d went away before they were read",
			d.path, first, last, missed))
	}
}

// isBeingCopied reports whether the file at path has just changed, and lacks the time window of a complete file.
func isBeingCopied(path string) bool {
	age := time.Since(modificationTime(os.Stat(path)))
	if age < 0 || age > settleTime {
		return false
	}
	_, _, isComplete := new(filereader.Peeker).Window(path)
	return !isComplete
}

// indexOfTail returns the index of the tail whose file has become the sealed file at path, or -1.
func (d *directory) indexOfTail(path string) int {
	return slices.IndexFunc(d.tails, func(t *tail) bool { return t.open.IsSealedAs(path) })
}

// takeTailOf removes and returns the tail whose file has become the sealed file at path, or nil. d may be nil.
func (d *directory) takeTailOf(path string) *tail {
	if d == nil {
		return nil
	}
	i := d.indexOfTail(path)
	if i < 0 {
		return nil
	}
	t := d.tails[i]
	d.tails = slices.Delete(d.tails, i, i+1)
	return t
}

// takeOpen makes a tail for each unready file that has records of its own, and is not among the sealed paths.
func (d *directory) takeOpen(sealed []string) {
	var files []*filereader.OpenFile
	for _, name := range slices.Sorted(maps.Keys(d.unready)) {
		path := filepath.Join(d.path, name)
		file, err := filereader.OpenUnfinished(path)
		isBesideOriginal := func(t *tail) bool { return file.IsCopyOf(t.open) && t.open.IsAt(t.path) }
		switch {
		case errors.Is(err, fs.ErrNotExist):
			delete(d.unready, name)
			continue
		case err != nil:
			d.follower.fail(source.FileError(path, err))
		case file.IsBlank || slices.ContainsFunc(d.tails, isBesideOriginal):
			_ = file.Close() // nothing was written
			continue
		case file.IsForeign:
			_ = file.Close()
		default:
			files = append(files, file)
		}
		delete(d.unready, name)
		d.markSeen(name)
	}
	for _, file := range filereader.Distinct(files, sealed) {
		t := &tail{follower: d.follower, path: file.Path, file: file, open: file}
		i := slices.IndexFunc(d.tails, func(other *tail) bool { return file.IsCopyOf(other.open) })
		if i < 0 {
			d.tails = append(d.tails, t)
			continue
		}
		original := d.tails[i]
		original.advance()
		original.close()
		t.given = original.given
		d.tails[i] = t
	}
}

// dropOrphans closes the tails whose files have long been without their names, as after a quarantine.
func (d *directory) dropOrphans(now time.Time) {
	d.tails = slices.DeleteFunc(d.tails, func(t *tail) bool {
		if t.open.IsAt(t.path) {
			t.lostName = time.Time{}
			return false
		}
		if t.lostName.IsZero() { // a restored copy may take the name
			t.lostName = now
			delete(d.seen, filepath.Base(t.path))
			d.isSettled = false
		}
		if now.Sub(t.lostName) < orphanTime || len(d.waiting) > 0 {
			return false
		}
		t.advance()
		t.close()
		return true
	})
}
