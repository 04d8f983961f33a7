package archive

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/host/wakeup"
	"flowprobe/internal/signing/timestamp"
)

const (
	// maxQueued is the most files that wait for a token. Beyond that the oldest are
	// dropped, since a later file's token covers them through the chain.
	maxQueued = 100_000
	// maxCatchUp is how many of the latest files a start asks missing tokens for.
	maxCatchUp = 1000
	// The delay after a failed request doubles from minRetryDelay to maxRetryDelay.
	minRetryDelay = 100 * time.Millisecond
	maxRetryDelay = time.Minute
	// closeWait is how long Close waits for the next token.
	closeWait = 3 * time.Second
)

// Stamps counts the time-stamp tokens of a run.
type Stamps struct {
	Stored   uint64 // files that got their token
	Pending  uint64 // files that still wait for one
	Failures uint64 // failed attempts
	Cause    error  // of the latest failure
}

// Describe returns the counts as text for a run's summary, with the cause if tokens are missing.
func (s *Stamps) Describe() string {
	line := units.Count(s.Stored) + " stored, " + units.Count(s.Pending) + " missing"
	if s.Pending > 0 {
		cause := cmp.Or(s.Cause, errors.New("the authority did not answer in time"))
		line += " (" + cause.Error() + ")"
	}
	return line
}

// Stamper gets an RFC 3161 time-stamp token for each sealed file, and stores it beside
// the file. It works in a goroutine of its own, so that sealing never waits. Any
// goroutine may use it, and its creator calls Close once. A nil Stamper does nothing.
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
}

type stampRequest struct {
	path   string
	digest []byte // SHA-256
}

// NewStamper starts a Stamper that asks the authority at this URL. It returns nil if the URL is nil.
func NewStamper(authority *url.URL) *Stamper {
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
	s.queue = append(s.queue[dropped:], stampRequest{path, digest})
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

// run works through the queue until ctx ends.
func (s *Stamper) run(ctx context.Context) {
	delay := minRetryDelay
	closing := s.closing
	for ctx.Err() == nil {
		queued := s.queued
		var retry <-chan time.Time
		if tried, err := s.stampOldest(ctx); err != nil {
			authority := slog.String("authority", s.authority.Redacted())
			s.log.Warn("a time-stamp token is missing: trying again", authority, throttle.Error(err))
			queued = nil // a new file does not cut the delay short
			retry = time.After(delay)
			delay = min(2*delay, maxRetryDelay)
		} else if tried {
			delay = minRetryDelay
			s.progress.Send()
			continue
		}
		select {
		case <-queued:
		case <-retry:
		case <-closing: // little time is left, so the delays start over
			delay = minRetryDelay
			closing = nil
		case <-ctx.Done():
		}
	}
}

// stampOldest makes one attempt for the first file of the queue, and removes the file
// unless the attempt fails. tried is false if the queue is empty, or ctx ended the attempt.
func (s *Stamper) stampOldest(ctx context.Context) (tried bool, err error) {
	s.mu.Lock()
	queue := s.queue
	s.mu.Unlock()
	if len(queue) == 0 {
		return false, nil
	}
	oldest := queue[0]
	stored, err := s.stamp(ctx, oldest)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case err != nil && ctx.Err() != nil:
		return false, nil
	case err != nil:
		s.stamps.Failures++
		s.stamps.Cause = err
	case s.queue[0].path == oldest.path: // otherwise Add has dropped it from a full queue
		s.queue = s.queue[1:]
	}
	if stored {
		s.stamps.Stored++
	}
	return true, err
}

// stamp gets and stores one token. A file that has been moved or deleted gets none, and that is no error.
func (s *Stamper) stamp(ctx context.Context, request stampRequest) (stored bool, err error) {
	if !osfile.Exists(request.path) {
		return false, nil
	}
	reply, err := timestamp.Get(ctx, s.authority, request.digest)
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
}

// requestMissingTokens queues the latest files that the probe's key has signed and that
// earlier runs got no token for. names is the sorted listing of the directory.
func (a *Archive) requestMissingTokens(names []string) {
	id := a.cfg.Signer()
	if a.cfg.Stamper == nil || id == nil {
		return
	}
	for _, name := range names {
		if final, _ := osfile.FinalName(name); strings.HasSuffix(final, filereader.TokenSuffix) {
			_ = a.disk.Remove(a.path(name)) // a token that a crash left half-written
		}
	}
	files := a.sealedFiles(names)
	for _, e := range files[max(0, len(files)-maxCatchUp):] {
		if _, hasToken := slices.BinarySearch(names, e.name+filereader.TokenSuffix); hasToken {
			continue
		}
		// The digest comes from the signature, so that a file that was altered since gets no token.
		if signature, err := filereader.ReadSignature(a.disk, a.path(e.name)); err == nil {
			if digest := signature.DigestSignedBy(id.Chain[0]); digest != nil {
				a.cfg.Stamper.Add(a.path(e.name), digest)
			}
		}
	}
}
