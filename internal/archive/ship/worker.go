package ship

// This file has the goroutine that works through the queue, from Start to Close.

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/retry"
	"flowprobe/internal/host/throttle"
)

const (
	// The delay after a failed attempt doubles from minRetryDelay to maxRetryDelay.
	minRetryDelay = time.Second
	maxRetryDelay = time.Minute
	// A file waits for its time-stamp token until tokenWait after it was queued, and looks every tokenPoll.
	tokenWait = 10 * time.Second
	tokenPoll = 20 * time.Millisecond
	// hurriedWait is how long a hurried Close waits for the last files.
	hurriedWait = 10 * time.Second
	// patience is how long Close lets every attempt fail before it gives up.
	patience = time.Minute
)

// companionSuffixes end the names of the files that lie beside a sealed file and are shipped with it, in the order of
// the program's arguments.
var companionSuffixes = []string{filereader.SignatureSuffix, filereader.TokenSuffix}

// Start begins to ship. It is separate from NewQueue so that no program, which may move files, runs while the
// directory is being opened and recovered.
func (q *Queue) Start() {
	if q == nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	q.cancel = cancel
	go func() {
		defer close(q.done)
		defer q.record.close()
		q.work(ctx)
	}()
}

// Close waits until every file is shipped, and ends the goroutine and any running program. It gives up when ctx ends,
// when every attempt has failed for a minute, or, if hurried, after 10 s. Stats then tells what is left.
func (q *Queue) Close(ctx context.Context, hurried bool) {
	if q == nil {
		return
	}
	q.mu.Lock()
	q.closedAt = time.Now()
	q.mu.Unlock()
	close(q.closing)
	limit := time.AfterFunc(hurriedWait, q.cancel)
	defer limit.Stop()
	if !hurried {
		limit.Stop()
	}
	if !q.endsWithin(time.Second) {
		slog.Info("waiting for the last files to be shipped", "files", q.Stats().Waiting)
	}
	select {
	case <-q.done:
	case <-ctx.Done():
	}
	q.cancel()
	<-q.done
}

// endsWithin waits at most d for the goroutine to end, and reports whether it has.
func (q *Queue) endsWithin(d time.Duration) bool {
	return !retry.Sleep(context.Background(), d, q.done)
}

// work ships the oldest file again and again, until ctx ends or Close has nothing more to wait for.
func (q *Queue) work(ctx context.Context) {
	backoff := retry.Backoff{Min: minRetryDelay, Max: maxRetryDelay, Hurry: q.closing}
	progressAt := time.Now() // when a file last left the queue
	for ctx.Err() == nil {
		f, closedAt := q.next()
		switch {
		case f == nil && !closedAt.IsZero():
			return
		case f == nil:
			select {
			case <-q.added:
			case <-q.closing:
			}
		case q.attempt(ctx, f):
			backoff.Reset()
			progressAt = time.Now()
		case closedAt.IsZero():
			backoff.Wait(ctx)
		default:
			left := patience - min(time.Since(progressAt), time.Since(closedAt))
			if left <= 0 {
				return
			}
			untilLastAttempt, cancel := context.WithTimeout(ctx, left)
			backoff.Wait(untilLastAttempt)
			cancel()
		}
	}
}

// next returns the oldest waiting file, if there is one, and the time of Close, if that was called.
func (q *Queue) next() (f *sealedFile, closedAt time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.oldest(), q.closedAt
}

// attempt tries once to ship f, and reports whether f needs no further attempt.
func (q *Queue) attempt(ctx context.Context, f *sealedFile) bool {
	for q.awaitsToken != nil && q.awaitsToken(f.path) && time.Since(f.queuedAt) < tokenWait {
		if !retry.Sleep(ctx, tokenPoll, nil) {
			return false
		}
	}
	paths, err := argumentsFor(f.path)
	if err == nil && paths == nil {
		if q.finish(f, &q.stats.Moved) {
			slog.Warn("a file is not shipped, since it has been moved away or is no regular file", "file", f.path)
		}
		return true
	}
	if err == nil {
		err = q.run(ctx, paths)
	}
	if err == nil {
		q.record.add(f.name())
		q.finish(f, &q.stats.Shipped)
		slog.Info("shipped", "file", f.path)
	} else if ctx.Err() == nil { // otherwise Close has ended the program
		q.countFailure(f, err)
	}
	return err == nil
}

// finish takes f out of the queue and adds it to count, which is a field of q.stats. It reports false if f has left the
// queue meanwhile, and has been counted then.
func (q *Queue) finish(f *sealedFile, count *uint64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.stats.Cause = nil
	if q.oldest() != f {
		return false
	}
	q.remove(f.name())
	*count++
	if count == &q.stats.Moved {
		q.lastMoved = f.name()
	}
	return true
}

// countFailure counts and logs a failed attempt.
func (q *Queue) countFailure(f *sealedFile, err error) {
	q.mu.Lock()
	q.stats.Failures++
	q.stats.Cause = err
	q.mu.Unlock()
	q.failureLog.Warn("cannot ship a file: trying again", slog.String("file", f.path), throttle.Error(err))
}

// argumentsFor returns the program's arguments: the path of a sealed file, and those of its companions that are regular
// files. It returns nil if the sealed file itself is gone, or is no regular file.
func argumentsFor(path string) (paths []string, err error) {
	if !filepath.IsAbs(path) { // so that no program takes it for an option, or for HOST:PATH
		path = "./" + path
	}
	for _, suffix := range append([]string{""}, companionSuffixes...) {
		info, err := os.Lstat(path + suffix)
		switch {
		case err == nil && info.Mode().IsRegular():
			paths = append(paths, path+suffix)
		case err != nil && !isAbsent(err):
			return nil, fmt.Errorf("look for %s: %w", path+suffix, osfile.Cause(err))
		case suffix == "":
			return nil, nil
		}
	}
	return paths, nil
}

// isAbsent reports whether an error says that nothing has, or can have, a path.
func isAbsent(err error) bool {
	return errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ENAMETOOLONG)
}
