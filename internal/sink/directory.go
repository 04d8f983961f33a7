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
	// MinRotateSize is the least value of Rotation.Size.
	MinRotateSize = 64 << 10
	// tailRoom is kept free below the size limit for a record and the last message.
	tailRoom = 4 << 10
	// maxSilentFiles is the most empty files that one gap in a capture file gives.
	// A longer gap gets one file.
	maxSilentFiles = 1000
)

// Rotation says when a file ends.
type Rotation struct {
	Every time.Duration // a file ends at the multiples of this since 1970, by the meter's clock
	Size  int64         // it also ends before it outgrows this many bytes
}

// Directory is a Sink that writes a chain of files, one for each period. A period without flows gets a file too, so
// that the files cover the run without a gap. While the disk refuses to end a file, its period goes on.
type Directory struct {
	fileSink
	archive  *archive.Archive
	rotation Rotation

	started   bool          // the meter's clock is known, and the first period has begun
	periodEnd int64         // when the current period is due to end
	archived  *archive.File // what the archive knows of the open file
	unsealed  *finishedFile // has to be sealed before the next file is created
	failedAt  time.Time     // when a step that needs the disk last failed

	savedLosses   flow.Tally // the total of lost records that the chain or its journal has on disk
	lossesSavedAt time.Time

	rotationAsked atomic.Bool // Rotate was called
}

// NewDirectory locks the directory, and recovers what a crash left there. It takes store.Head and store.Live
// from cfg.
func NewDirectory(store archive.Config, rotation Rotation, cfg FileConfig) (*Directory, error) {
	store.Head = cfg.Head
	store.Live = cfg.Live
	a, err := archive.Open(store)
	if err != nil {
		return nil, err
	}
	report := Report{Name: store.Dir, Rotation: rotation.Every, SealedAt: time.Now()}
	return &Directory{fileSink: fileSink{cfg: cfg, report: report}, archive: a, rotation: rotation}, nil
}

// boundaryAfter returns the first multiple of Rotation.Every that is later than t.
func (s *Directory) boundaryAfter(t int64) int64 {
	every := int64(s.rotation.Every)
	return t - t%every + every
}

// attempt runs a step that needs the disk, and reports whether it succeeded. It skips the step if any step has
// failed within FileConfig.RetryEvery. After a failure it applies retention, in case the disk is full.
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

// tryRotate attempts to end the period at end, and reports whether it has.
func (s *Directory) tryRotate(end int64) bool {
	return s.attempt(func() error { return s.rotate(end) })
}

// advance ends the periods that are over at now. Its first call begins the first period.
func (s *Directory) advance(now int64) {
	if !s.started {
		s.started = true
		s.periodStart = now - now%meter.FlushInterval
		s.periodEnd = s.boundaryAfter(now)
	}
	every := int64(s.rotation.Every)
	for now >= s.periodEnd {
		end := s.periodEnd
		// In a live capture, only a failing disk or a step of the clock passes several boundaries at once.
		// One file then covers all of them.
		if skipped := (now - end) / every; s.cfg.Live || skipped > maxSilentFiles && s.current == nil {
			end += skipped * every
		}
		if !s.tryRotate(end) {
			return
		}
	}
	if s.cfg.Live && now < s.periodStart-every { // the clock was set back
		if s.tryRotate(s.progress.Now) {
			s.periodStart = now
			s.periodEnd = s.boundaryAfter(now)
		}
	}
}

// isFull reports whether the file has reached its size limit. It may flush the file, since the size of waiting
// records is known only once they are compressed.
func (s *Directory) isFull() bool {
	if s.room() > 0 {
		return false
	}
	s.current.flush(false)
	return s.room() < tailRoom
}

// room returns the bytes that the open file can still take for records.
func (s *Directory) room() int64 {
	stored, waiting := s.current.file.Size()
	return s.rotation.Size - tailRoom - stored - waiting - int64(s.current.encoder.Len())
}

// Write implements meter.Sink. A failing disk costs records, but never the run.
func (s *Directory) Write(b *flow.Batch, p *meter.Progress) error {
	if isBeforeClockStart(b, p) {
		return nil
	}
	s.advance(p.Now)
	if s.rotationAsked.Swap(false) {
		s.tryRotate(max(p.Now, s.periodStart))
	}
	s.beginBatch(p)
	if s.current != nil && s.room() > flowipfix.MaxBatchSize {
		s.current.encoder.Encode(b)
	} else {
		s.writeEachRecord(b, p)
	}
	s.noteProgress(p)
	if s.current != nil {
		s.endBatch(p)
	}
	s.saveLosses()
	return nil
}

// beginBatch opens a file if there is none, and prepares it for records.
func (s *Directory) beginBatch(p *meter.Progress) {
	if s.current != nil || s.attempt(s.ensureFile) {
		s.current.beginBatch(p)
	}
}

// writeEachRecord is the slow path, for a batch during which the file may fill up, or the disk may fail.
func (s *Directory) writeEachRecord(b *flow.Batch, p *meter.Progress) {
	for i := range b.Records {
		if s.current != nil && s.isFull() {
			s.tryRotate(max(p.Now, s.periodStart))
			s.beginBatch(p)
		}
		if s.current != nil {
			s.current.encoder.EncodeRecord(b, &b.Records[i])
		} else {
			s.report.Lost.Add(b.Tally(&b.Records[i]))
		}
	}
}

// Rotate makes the next Write end the current file. Any goroutine may call it.
func (s *Directory) Rotate() { s.rotationAsked.Store(true) }

// Discard implements Sink.
func (s *Directory) Discard() { s.archive.Close(nil, 0) }
