// Package ship gets sealed files off the host: it runs the program of --on-seal for each, in order, until the program
// succeeds. A hidden file in the directory records what is shipped, so that the next start goes on with the rest.
// A file is recorded only after its program has succeeded, so a crash between the two ships it twice.
package ship

import (
	"container/list"
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"flowprobe/internal/host/throttle"
	"flowprobe/internal/host/wakeup"
)

// maxQueued is the most files in the queue: two years of five-minute files. Further files wait for the next start.
const maxQueued = 250_000

// Queue holds the sealed files that are not yet shipped. They are all in one directory. It works in a goroutine of its
// own, so that sealing never waits. Its creator calls Start and then Close, once each, and any goroutine may call the
// other methods. A nil Queue does nothing.
type Queue struct {
	run         func(ctx context.Context, paths []string) error
	awaitsToken func(path string) bool
	record      *record // nil without Resume; from Start on, only the goroutine uses it

	cancel  context.CancelFunc // ends the goroutine, and its program
	added   wakeup.Signal
	closing chan struct{} // closed by Close
	done    chan struct{} // closed when the goroutine has ended

	failureLog, fullLog throttle.Log

	mu        sync.Mutex
	waiting   list.List                // of *sealedFile, the oldest first; a file stays while its program runs
	byName    map[string]*list.Element // the elements of waiting
	found     map[string]fileVersion   // the files that Resume was given, shipped or not
	lastMoved string                   // the name of the latest file that was gone when its turn came
	closedAt  time.Time                // zero before Close
	stats     Stats                    // without the fields that follow from waiting
}

// sealedFile is a file in the queue. It does not change.
type sealedFile struct {
	path     string
	sealedAt time.Time
	queuedAt time.Time
}

func (f *sealedFile) name() string { return filepath.Base(f.path) }

// fileVersion tells a file from another that later takes its name. It is zero for a file that is not there.
type fileVersion struct{ size, modifiedNanos int64 }

func versionOf(path string) fileVersion {
	info, err := os.Lstat(path)
	if err != nil {
		return fileVersion{}
	}
	return fileVersion{info.Size(), info.ModTime().UnixNano()}
}

// NewQueue returns a Queue for program, or nil if program is nil. awaitsToken reports whether the time-stamp token of
// the file at a path is still to come. It may be nil.
func NewQueue(program *Program, awaitsToken func(path string) bool) *Queue {
	if program == nil {
		return nil
	}
	return &Queue{
		run:         program.run,
		awaitsToken: awaitsToken,
		added:       wakeup.New(),
		closing:     make(chan struct{}),
		done:        make(chan struct{}),
		byName:      map[string]*list.Element{},
	}
}

// Resume queues the files that earlier runs have not shipped. names are the sealed files in dir, the oldest first. The
// caller holds the directory's lock, and calls Resume at most once, before Add and Start. Without Resume, nothing is
// recorded on disk.
func (q *Queue) Resume(dir string, names []string) {
	if q == nil {
		return
	}
	found := make(map[string]fileVersion, len(names))
	for _, name := range names {
		found[name] = versionOf(filepath.Join(dir, name))
	}
	q.record = &record{dir: dir}
	shipped := q.record.compact(func(name string) bool {
		_, isPresent := found[name]
		return isPresent
	})
	q.mu.Lock()
	defer q.mu.Unlock()
	q.found = found
	for _, name := range names {
		if !shipped[name] {
			q.push(filepath.Join(dir, name), time.Unix(0, found[name].modifiedNanos))
		}
	}
}

// Add queues a file that was sealed, unless it is a file that Resume was given. The caller has asked for any
// time-stamp token first. Add does not wait for the program.
func (q *Queue) Add(path string) {
	if q == nil {
		return
	}
	name := filepath.Base(path)
	q.mu.Lock()
	defer q.mu.Unlock()
	if atStart, wasFound := q.found[name]; wasFound && atStart == versionOf(path) {
		return
	}
	q.remove(name) // a file that had this name before has been quarantined
	q.push(path, time.Now())
}

// push appends a file to the queue, or leaves it to the next start if the queue is full. The caller holds q.mu.
func (q *Queue) push(path string, sealedAt time.Time) {
	if q.waiting.Len() >= maxQueued {
		q.stats.Postponed++
		q.fullLog.Warn("too many files wait to be shipped: this one is left to the next start",
			slog.String("file", path))
		return
	}
	f := &sealedFile{path: path, sealedAt: sealedAt, queuedAt: time.Now()}
	q.byName[f.name()] = q.waiting.PushBack(f)
	q.added.Send()
}

// remove takes the named file out of the queue, and reports whether it was there. The caller holds q.mu.
func (q *Queue) remove(name string) bool {
	element := q.byName[name]
	if element != nil {
		q.waiting.Remove(element)
		delete(q.byName, name)
	}
	return element != nil
}

// oldest returns the first file of the queue, or nil. The caller holds q.mu.
func (q *Queue) oldest() *sealedFile {
	if first := q.waiting.Front(); first != nil {
		return first.Value.(*sealedFile)
	}
	return nil
}

// IsWaiting reports whether the file at path may not be shipped yet. Once the queue has been full, it says so of
// every file, since the queue does not keep the names that it had no room for.
func (q *Queue) IsWaiting(path string) bool {
	if q == nil {
		return false
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.byName[filepath.Base(path)] != nil || q.stats.Postponed > 0
}

// Deleted takes note that retention has just deleted the file at path. If the file was waiting, Deleted counts it and
// logs a warning.
func (q *Queue) Deleted(path string) {
	if q == nil {
		return
	}
	name := filepath.Base(path)
	q.mu.Lock()
	wasWaiting := q.remove(name)
	if !wasWaiting && name == q.lastMoved { // the goroutine has seen the deletion first
		wasWaiting = true
		q.lastMoved = ""
		q.stats.Moved--
	}
	if wasWaiting {
		q.stats.Deleted++
	}
	q.mu.Unlock()
	if wasWaiting {
		slog.Warn("retention has deleted a file that was not shipped (raise --keep-size)", "file", path)
	}
}
