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
	// maxUnstamped is the most files that wait for a token. A later file's token covers the others.
	maxUnstamped = 100_000
	// maxMissed is how many of the latest files a start asks tokens for.
	maxMissed             = 1000
	firstRetry, lastRetry = 100 * time.Millisecond, time.Minute
	// lastWait is how long the end of a run waits for the next token.
	lastWait = 3 * time.Second
)

// Stamps accounts for the tokens of a run.
type Stamps struct {
	Stored, Pending uint64 // files
	Failures        uint64 // attempts
	Cause           error  // of the latest failure
}

// Describe words the account for a summary.
func (s *Stamps) Describe() string {
	line := units.Count(s.Stored) + " stored, " + units.Count(s.Pending) + " missing"
	if s.Pending > 0 {
		line += " (" + cmp.Or(s.Cause, errors.New("the authority did not answer in time")).Error() + ")"
	}
	return line
}

// Stamper gets a time-stamp token for each sealed file, in a goroutine of its
// own, so that sealing never waits. Any goroutine may use it. A nil one does nothing.
type Stamper struct {
	authority      *url.URL
	log            throttle.Log
	cancel         context.CancelFunc
	running        sync.WaitGroup
	work, progress wakeup.Signal
	closing        chan struct{}

	mu     sync.Mutex
	queue  []unstamped // the oldest first
	stamps Stamps
}

type unstamped struct {
	path   string
	digest []byte
}

// NewStamper returns nil if there is no authority.
func NewStamper(authority *url.URL) *Stamper {
	if authority == nil {
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &Stamper{authority: authority, cancel: cancel, work: wakeup.New(), progress: wakeup.New(), closing: make(chan struct{})}
	s.running.Go(func() { s.run(ctx) })
	return s
}

// Add asks for a token for the file that has this SHA-256 digest.
func (s *Stamper) Add(path string, digest []byte) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue = append(s.queue[max(0, len(s.queue)-maxUnstamped+1):], unstamped{path, digest})
	s.work.Send()
}

// Stamps returns nil for a nil Stamper.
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

func (s *Stamper) run(ctx context.Context) {
	pause, closing := firstRetry, s.closing
	for ctx.Err() == nil {
		work, retry := s.work, (<-chan time.Time)(nil)
		if tried, err := s.stampOldest(ctx); err != nil {
			s.log.Warn("a time-stamp token is missing: trying again", slog.String("authority", s.authority.Redacted()), throttle.Error(err))
			work, retry, pause = nil, time.After(pause), min(2*pause, lastRetry)
		} else if tried {
			pause = firstRetry
			s.progress.Send()
			continue
		}
		select {
		case <-work:
		case <-retry:
		case <-closing:
			pause, closing = firstRetry, nil
		case <-ctx.Done():
		}
	}
}

func (s *Stamper) stampOldest(ctx context.Context) (tried bool, err error) {
	s.mu.Lock()
	queue := s.queue
	s.mu.Unlock()
	if len(queue) == 0 {
		return false, nil
	}
	stored, err := s.stamp(ctx, queue[0])
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case err != nil && ctx.Err() != nil:
		return false, nil
	case err != nil:
		s.stamps.Failures, s.stamps.Cause = s.stamps.Failures+1, err
	case s.queue[0].path == queue[0].path: // unless the queue has overflowed
		s.queue = s.queue[1:]
	}
	if stored {
		s.stamps.Stored++
	}
	return true, err
}

// stamp passes over a file that has been moved or deleted.
func (s *Stamper) stamp(ctx context.Context, f unstamped) (stored bool, err error) {
	if !osfile.Exists(f.path) {
		return false, nil
	}
	reply, err := timestamp.Get(ctx, s.authority, f.digest)
	if err != nil || !osfile.Exists(f.path) {
		return false, err
	}
	err = osfile.Write(osfile.System{}, f.path+filereader.TokenSuffix, reply, filewriter.Mode, true)
	return err == nil, err
}

// Close waits for as long as tokens keep coming, or, if hurried, for a moment.
func (s *Stamper) Close(hurried bool) {
	if s == nil {
		return
	}
	close(s.closing)
	for patience, waiting := time.NewTimer(lastWait), true; waiting && s.Stamps().Pending > 0; {
		select {
		case <-s.progress:
			if !hurried {
				patience.Reset(lastWait)
			}
		case <-patience.C:
			waiting = false
		}
	}
	s.cancel()
	s.running.Wait()
}

// stampMissed asks again for the tokens that earlier runs did not get, for what
// our key has signed.
func (a *Archive) stampMissed(names []string) {
	id := a.cfg.Signer()
	if a.cfg.Stamper == nil || id == nil {
		return
	}
	for _, name := range names {
		if final, _ := osfile.FinalName(name); strings.HasSuffix(final, filereader.TokenSuffix) {
			_ = a.disk.Remove(a.path(name)) // a crash cut it short
		}
	}
	files := a.sealedFiles(names)
	for _, e := range files[max(0, len(files)-maxMissed):] {
		if _, stamped := slices.BinarySearch(names, e.name+filereader.TokenSuffix); stamped {
			continue
		}
		if signature, err := filereader.ReadSignature(a.disk, a.path(e.name)); err == nil {
			if digest := signature.Claim(id.Chain[0]); digest != nil {
				a.cfg.Stamper.Add(a.path(e.name), digest)
			}
		}
	}
}
