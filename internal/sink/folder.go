package sink

import (
	"sync/atomic"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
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
)

// Rotation says when a file ends.
type Rotation struct {
	Every time.Duration // at the multiples of this since 1970
	Size  int64
}

// Directory writes a chain of files.
type Directory struct {
	disk
	archive  *archive.Archive
	rotation Rotation

	started  bool
	boundary int64      // where the period ends
	unsealed *finished  // has to be sealed before the next is made
	noted    flow.Tally // the losses that the chain or its journal has
	notedAt  time.Time
	failedAt time.Time
	asked    atomic.Bool // for a new file
}

// NewDirectory opens the folder, and recovers what a crash left there.
func NewDirectory(store archive.Config, rotation Rotation, cfg FileConfig) (*Directory, error) {
	store.Head, store.Live = cfg.Head, cfg.Live
	a, err := archive.Open(store)
	if err != nil {
		return nil, err
	}
	return &Directory{disk: disk{cfg: cfg, report: Report{Name: store.Dir, Rotation: rotation.Every, SealedAt: time.Now()}}, archive: a, rotation: rotation}, nil
}

func (s *Directory) boundaryAfter(t int64) int64 {
	every := int64(s.rotation.Every)
	return t - t%every + every
}

// attempt runs a step that needs the disk, unless one has failed a moment ago.
func (s *Directory) attempt(step func() error) bool {
	if time.Since(s.failedAt) < s.cfg.RetryEvery {
		return false
	}
	err := step()
	if err != nil {
		s.fail(err)
		s.failedAt = time.Now()
		s.archive.MakeRoom()
	}
	return err == nil
}

// advance ends the periods that are over at now.
func (s *Directory) advance(now int64) {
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
func (s *Directory) isFull() bool {
	if s.room() > 0 {
		return false
	}
	s.session.flush(false)
	return s.room() < tailRoom
}

// room returns the bytes that the open file can still take for records.
func (s *Directory) room() int64 {
	stored, waiting := s.session.file.Size()
	return s.rotation.Size - tailRoom - stored - waiting - int64(s.session.encoder.Len())
}

// Write implements meter.Sink. A failing disk costs records, but never the run.
func (s *Directory) Write(b *flow.Batch, p *meter.Progress) error {
	if blank(b, p) {
		return nil
	}
	s.advance(p.Now)
	if s.asked.Swap(false) {
		s.attempt(func() error { return s.rotate(max(p.Now, s.periodStart)) })
	}
	s.beginBatch(p)
	if s.session != nil && s.room() > flowipfix.MaxBatchSize {
		s.session.encoder.Encode(b)
	} else {
		s.writeSingly(b, p)
	}
	s.noteProgress(p)
	if s.session != nil {
		s.endBatch(p)
	}
	s.noteLosses()
	return nil
}

// beginBatch opens a file if there is none, and prepares it for records.
func (s *Directory) beginBatch(p *meter.Progress) {
	if s.session != nil || s.attempt(s.open) {
		s.session.beginBatch(p)
	}
}

// writeSingly writes a batch during which the file may fill up, or the disk may fail.
func (s *Directory) writeSingly(b *flow.Batch, p *meter.Progress) {
	for i := range b.Records {
		if s.session != nil && s.isFull() {
			s.attempt(func() error { return s.rotate(max(p.Now, s.periodStart)) })
			s.beginBatch(p)
		}
		if s.session != nil {
			s.session.encoder.EncodeRecord(b, &b.Records[i])
		} else {
			s.report.Lost.Add(b.Tally(&b.Records[i]))
		}
	}
}

// Rotate asks for a new file. Any goroutine may call it.
func (s *Directory) Rotate() { s.asked.Store(true) }

// Discard implements Sink.
func (s *Directory) Discard() { s.archive.Close(nil, 0) }
