package sink

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/meter"
)

const (
	// MinRotateSize is the least size limit.
	MinRotateSize = 64 << 10
	// tailRoom is kept free below the size limit for a record and the last message.
	tailRoom = 4 << 10
	// maxSilentFiles is the most empty files that one gap in a capture gives.
	// A longer gap gets one file.
	maxSilentFiles = 1000
	// retryEvery is how often a failing disk is asked for a new or sealed file.
	retryEvery = 250 * time.Millisecond
)

// Rotation says when a file ends.
type Rotation struct {
	Every time.Duration // at the multiples of this since 1970
	Size  int64
}

// Folder writes a chain of files.
type Folder struct {
	disk
	archive  *archive.Archive
	rotation Rotation

	started  bool
	boundary int64                // where the period ends
	unsealed *filewriter.Finished // has to be sealed before the next is made
	failedAt time.Time
	asked    atomic.Bool // for a new file
}

// NewFolder opens the folder, and recovers what a crash left there.
func NewFolder(store archive.Config, rotation Rotation, cfg FileConfig) (*Folder, error) {
	a, err := archive.Open(store)
	if err != nil {
		return nil, err
	}
	return &Folder{disk: disk{cfg: cfg, report: Report{Name: store.Dir, Rotation: rotation.Every, SealedAt: time.Now()}}, archive: a, rotation: rotation}, nil
}

func (s *Folder) boundaryAfter(t int64) int64 {
	every := int64(s.rotation.Every)
	return t - t%every + every
}

// attempt runs a step that needs the disk, unless one has failed a moment ago.
func (s *Folder) attempt(step func() error) bool {
	if time.Since(s.failedAt) < retryEvery {
		return false
	}
	err := step()
	if err != nil {
		s.fail(err)
		s.failedAt = time.Now()
	}
	return err == nil
}

// open sees to it that there is a file to write to.
func (s *Folder) open() error {
	if err := s.seal(); err != nil || s.session != nil {
		return err
	}
	file, chain, err := s.archive.Next(time.Unix(0, s.periodStart))
	if err != nil {
		return err
	}
	if s.session, err = s.begin(file, chain, s.periodStart); err != nil {
		s.session = nil
		file.Discard()
	}
	return err
}

func (s *Folder) seal() error {
	if s.unsealed != nil {
		if err := s.archive.Seal(s.unsealed); err != nil {
			s.archive.Retain(0)
			return err
		}
		s.report.Sealed, s.report.SealedAt, s.unsealed = s.unsealed.Path, time.Now(), nil
	}
	return nil
}

// rotate ends the period at end. If the disk refuses, the period goes on.
func (s *Folder) rotate(end int64) error {
	if err := s.open(); err != nil {
		s.archive.Retain(0)
		return err
	}
	stored, waiting := s.session.file.Size()
	done, err := s.session.finish(end, s.archive.Retain(stored+waiting+tailRoom))
	if err != nil {
		return err
	}
	s.unsealed, s.boundary = done, s.boundaryAfter(end)
	return s.seal()
}

// advance ends the periods that are over at now.
func (s *Folder) advance(now int64) {
	if !s.started {
		s.started, s.periodStart, s.boundary = true, now-now%meter.FlushInterval, s.boundaryAfter(now)
	}
	every := int64(s.rotation.Every)
	for now >= s.boundary {
		end := s.boundary
		// Live, only a failing disk or a step of the clock skips a boundary.
		if skipped := (now - end) / every; s.cfg.Live || skipped > maxSilentFiles && s.session == nil {
			end += skipped * every
		}
		if !s.attempt(func() error { return s.rotate(end) }) {
			return
		}
	}
	if s.cfg.Live && now < s.periodStart-every { // the clock was set back
		if s.attempt(func() error { return s.rotate(s.last.Now) }) {
			s.periodStart, s.boundary = now, s.boundaryAfter(now)
		}
	}
}

// isFull reports whether the file has reached its size. How much waiting
// records will take is known only once they are compressed.
func (s *Folder) isFull() bool {
	room := func() int64 {
		stored, waiting := s.session.file.Size()
		return s.rotation.Size - tailRoom - stored - waiting - int64(s.session.encoder.Len())
	}
	if room() > 0 {
		return false
	}
	s.session.flush(false)
	return room() < tailRoom
}

// Write implements meter.Sink. A failing disk costs records, but never the run.
func (s *Folder) Write(b *flow.Batch, p *meter.Progress) error {
	if blank(b, p) {
		return nil
	}
	s.advance(p.Now)
	if s.asked.Swap(false) {
		s.attempt(func() error { return s.rotate(max(p.Now, s.periodStart)) })
	}
	ready := func() {
		if s.session != nil || s.attempt(s.open) {
			s.session.beginBatch(p)
		}
	}
	ready()
	for i := range b.Records {
		if s.session != nil && s.isFull() {
			s.attempt(func() error { return s.rotate(max(p.Now, s.periodStart)) })
			ready()
		}
		if s.session != nil {
			s.session.encoder.EncodeRecord(b, &b.Records[i])
		} else {
			s.report.Lost.Add(b.Tally(&b.Records[i]))
		}
	}
	s.last = *p
	if s.session != nil {
		s.session.endBatch(p)
	}
	return nil
}

// Close implements meter.Sink.
func (s *Folder) Close(p *meter.Progress) error {
	defer s.archive.Close()
	now := p.Now
	if !s.started { // an empty capture has no time
		now = cmp.Or(now, time.Now().UnixNano())
		s.advance(now)
	}
	s.last = *p
	err := s.rotate(max(now, s.periodStart))
	unfinished := s.session != nil || s.unsealed != nil
	if s.session != nil {
		s.session.file.Abandon()
		s.session.account()
	}
	if err != nil && unfinished {
		err = fmt.Errorf("%w (the next start recovers the file)", err)
	}
	return err
}

// Rotate asks for a new file. Any goroutine may call it.
func (s *Folder) Rotate() { s.asked.Store(true) }

// Discard implements Sink.
func (s *Folder) Discard() { s.archive.Close() }
