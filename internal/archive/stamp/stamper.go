// Package stamp gets a time-stamp token for each sealed file, in the background.
package stamp

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"net/url"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/retry"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/host/wakeup"
	"flowprobe/internal/signing/timestamp"
)

const (
	// maxQueued is the most files that wait for a token. Beyond that the oldest are
	// dropped, since a later file's token covers them through the chain.
	maxQueued = 100_000
	// The delay after a failed request doubles from minRetryDelay to maxRetryDelay.
	minRetryDelay = 100 * time.Millisecond
	maxRetryDelay = time.Minute
	// The backlog is every file but the newest. Its first backlogBurst requests follow each other at once, and later
	// ones come every backlogPace, which is what a public authority asks for.
	backlogBurst = 20
	backlogPace  = 15 * time.Second
	// closeWait is how long Close waits for the next token.
	closeWait = 3 * time.Second
)

// Stamps counts the time-stamp tokens of a run.
type Stamps struct {
	Stored   uint64 // files that got their token
	Pending  uint64 // files that still wait for one
	Failures uint64 // failed attempts
	Cause    error  // of the latest failure
	// Covered says that the newest file has its token, which proves the pending files too.
	Covered bool
}

// Describe returns the counts as text for a run's summary, with the cause if tokens are missing.
func (s *Stamps) Describe() string {
	line := units.Count(s.Stored) + " stored, " + units.Count(s.Pending) + " missing"
	if s.Pending > 0 && s.Covered {
		line += " (a later file's token covers them, and the next start asks for their own)"
	} else if s.Pending > 0 {
		cause := cmp.Or(s.Cause, errors.New("the authority did not answer in time"))
		line += " (" + cause.Error() + ")"
	}
	return line
}

// Stamper gets an RFC 3161 time-stamp token for each sealed file, and stores it beside
// the file. It asks for the newest file first, since that token proves all files before it.
// It works in a goroutine of its own, so that sealing never waits. Any goroutine
// may use it, and its creator calls Close once. A nil Stamper does nothing.
type Stamper struct {
	authority *url.URL
	log       throttle.Log
	cancel    context.CancelFunc // ends the goroutine, and its request
	running   sync.WaitGroup
	queued    wakeup.Signal // Add has queued a file
	progress  wakeup.Signal // a file has left the queue
	closing   chan struct{} // closed by Close

	mu     sync.Mutex
	queue  []stampRequest // the oldest first; a file stays while its request is under way
	stamps Stamps         // without Pending, which is the length of the queue
	ended  bool           // Close has returned, so no more tokens come
}

type stampRequest struct {
	path    string
	digest  []byte    // SHA-256
	addedAt time.Time // the file was sealed no later
}

// New starts a Stamper that asks the authority at this URL. It returns nil if the URL is nil.
func New(authority *url.URL) *Stamper {
	if authority == nil {
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &Stamper{
		authority: authority,
		cancel:    cancel,
		queued:    wakeup.New(),
		progress:  wakeup.New(),
		closing:   make(chan struct{}),
	}
	s.running.Go(func() { s.run(ctx) })
	return s
}

// Add queues a request for the file at path, which has this SHA-256 digest. It keeps
// digest, and does not wait for the authority.
func (s *Stamper) Add(path string, digest []byte) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	dropped := max(0, len(s.queue)-maxQueued+1)
	s.queue = append(s.queue[dropped:], stampRequest{path, digest, time.Now()})
	s.stamps.Covered = false
	s.queued.Send()
}

// Stamps returns a copy of the counts so far, or nil for a nil Stamper. It may be called after Close.
func (s *Stamper) Stamps() *Stamps {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	stamps := s.stamps
	stamps.Pending = uint64(len(s.queue))
	return &stamps
}

// IsPending reports whether a token for the file at path may still come.
func (s *Stamper) IsPending(path string) bool {
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.ended && slices.ContainsFunc(s.queue, func(r stampRequest) bool { return r.path == path })
}

// run works through the queue until ctx ends.
func (s *Stamper) run(ctx context.Context) {
	backoff := retry.Backoff{Min: minRetryDelay, Max: maxRetryDelay, Hurry: s.closing}
	backlogFreeAt := time.Now() // when the backlog's requests so far would have ended at backlogPace
	for ctx.Err() == nil {
		request, isBacklog, ok := s.newest()
		backlogWait := time.Until(backlogFreeAt) - (backlogBurst-1)*backlogPace
		if !ok || isBacklog && backlogWait > 0 {
			s.awaitFile(ctx, ok, backlogWait)
			continue
		}
		if isBacklog {
			backlogFreeAt = time.Now().Add(max(0, time.Until(backlogFreeAt)) + backlogPace)
		}
		stored, err := s.stamp(ctx, request)
		if err == nil {
			s.remove(request, stored)
			backoff.Reset()
			continue
		}
		if ctx.Err() != nil {
			return
		}
		s.countFailure(err)
		// A new file ends neither wait. Close ends the retry delay, but not the wait that the authority has asked for.
		if refusal, ok := errors.AsType[*timestamp.Refusal](err); ok {
			retry.Sleep(ctx, refusal.RetryAfter, nil)
		}
		backoff.Wait(ctx)
	}
}

// awaitFile waits until a file is added, but if there is a backlog, no longer than backlogWait.
func (s *Stamper) awaitFile(ctx context.Context, hasBacklog bool, backlogWait time.Duration) {
	if !hasBacklog {
		backlogWait = math.MaxInt64
	}
	retry.Sleep(ctx, backlogWait, s.queued)
}

// newest returns the last request of the queue, and whether a later file has its token already.
func (s *Stamper) newest() (request stampRequest, isBacklog, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 {
		return request, false, false
	}
	return s.queue[len(s.queue)-1], s.stamps.Covered, true
}

// remove takes a request that is done out of the queue, which may have grown meanwhile.
func (s *Stamper) remove(done stampRequest, stored bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, request := range slices.Backward(s.queue) {
		if request.path == done.path {
			s.stamps.Covered = s.stamps.Covered || stored && i == len(s.queue)-1
			s.queue = slices.Delete(s.queue, i, i+1)
			break
		}
	}
	if stored {
		s.stamps.Stored++
	}
	s.progress.Send()
}

// countFailure counts and logs a failed attempt.
func (s *Stamper) countFailure(err error) {
	authority := slog.String("authority", s.authority.Redacted())
	s.log.Warn("a time-stamp token is missing: trying again", authority, throttle.Error(err))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stamps.Failures++
	s.stamps.Cause = err
}

// stamp gets and stores one token. A file that has been moved or deleted gets none, and that is no error.
func (s *Stamper) stamp(ctx context.Context, request stampRequest) (stored bool, err error) {
	if !osfile.Exists(request.path) {
		return false, nil
	}
	reply, err := timestamp.Get(ctx, s.authority, request.digest, request.addedAt)
	if err != nil || !osfile.Exists(request.path) {
		return false, err
	}
	err = osfile.Write(osfile.System{}, request.path+filereader.TokenSuffix, reply, filewriter.Mode, true)
	return err == nil, err
}

// Close waits for the queue to drain, and ends the goroutine. It gives up once no token
// has come for closeWait, or, if hurried, after closeWait in all.
func (s *Stamper) Close(hurried bool) {
	if s == nil {
		return
	}
	close(s.closing)
	timeout := time.NewTimer(closeWait)
	for timedOut := false; !timedOut && s.Stamps().Pending > 0; {
		select {
		case <-s.progress:
			if !hurried {
				timeout.Reset(closeWait)
			}
		case <-timeout.C:
			timedOut = true
		}
	}
	s.cancel()
	s.running.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
}
