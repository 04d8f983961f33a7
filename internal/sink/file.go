package sink

// This file has what Single and Directory share: writing one file, and accounting for its records.

import (
	"cmp"
	"log/slog"
	"time"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/meter"
)

// FileConfig is what both kinds of file sink need.
type FileConfig struct {
	Records flowipfix.Config // how records are encoded
	Head    manifest.Head    // the base of each file's head
	Live    bool             // the records come from a live capture, and cannot be made again
	// SyncEvery is how often live records reach the disk.
	SyncEvery time.Duration
	// RetryEvery is how often a failing disk is asked for a new or sealed file.
	RetryEvery time.Duration
}

// fileSink is the state that outlasts a single file: the account of all records, and of the period that no finished
// file covers yet. Times of the type int64 are by the meter's clock, in nanoseconds since 1970.
type fileSink struct {
	cfg        FileConfig
	report     Report // leaves out the open file and the queue's overflow
	statistics statistics
	log        throttle.Log

	current     *openFile      // nil if no file is open
	progress    meter.Progress // as of the latest batch
	periodStart int64
	periodBase  counters         // as of periodStart
	floodTimes  flowipfix.Window // of the packets that were aggregated in the period
	lastErrorAt time.Time
	syncedAt    time.Time
}

// fail notes and logs an error of the disk, unless err is nil.
func (s *fileSink) fail(err error) {
	if err != nil {
		s.report.Cause = err
		s.lastErrorAt = time.Now()
		s.log.Warn("cannot write: records are being lost", throttle.Error(err))
	}
}

func (s *fileSink) isSyncDue() bool { return s.cfg.Live && time.Since(s.syncedAt) >= s.cfg.SyncEvery }

// lostOnDisk returns the records that the disk has refused since the probe started.
func (s *fileSink) lostOnDisk() flow.Tally {
	lost := s.report.Lost
	if s.current != nil {
		_, refused := s.current.file.Flows()
		lost.Add(refused)
	}
	return lost
}

// allLost returns lostOnDisk plus the records for which the sink's queue had no room.
func (s *fileSink) allLost() flow.Tally {
	lost := s.lostOnDisk()
	lost.Add(s.progress.Overflow)
	return lost
}

// WritesFiles implements meter.Store.
func (*fileSink) WritesFiles() bool { return true }

// Report implements Sink. Records in the open file count as delivered once they are synced.
func (s *fileSink) Report() Report {
	r := s.report
	r.Lost = s.allLost()
	r.Overflow = s.progress.Overflow.Records
	r.Failing = time.Since(s.lastErrorAt) < 2*s.cfg.SyncEvery+time.Second
	if s.current != nil {
		r.Delivered.Add(s.current.file.Synced())
	}
	return r
}

// isBeforeClockStart reports whether a batch is an empty batch from before the meter's clock was set.
func isBeforeClockStart(b *flow.Batch, p *meter.Progress) bool {
	return p.Now == 0 && len(b.Records) == 0
}

// openFile is a file that is being written. In IPFIX's terms it is a transport session of its own, so it has an
// encoder of its own.
type openFile struct {
	sink        *fileSink
	file        *filewriter.File
	encoder     *flowipfix.Encoder
	firstExport uint32 // the export time of its first message
	err         error  // the latest from the file, since endBatch last synced it
}

// beginFile writes the head and the first options records to file. After an error the result must not be used.
func (s *fileSink) beginFile(file *filewriter.File, head *manifest.Head, now int64) (*openFile, error) {
	f := &openFile{sink: s, file: file, firstExport: seconds(now)}
	f.encoder = flowipfix.NewEncoder(s.cfg.Records, ipfix.MaxMessage, func(message []byte, flows flow.Tally) {
		s.statistics.sent(message, flows)
		f.noteError(file.Write(message, flows))
	})
	f.encoder.Now = f.firstExport
	if err := flowipfix.BeginFile(f.encoder.Writer, head); err != nil {
		return nil, err
	}
	f.encoder.Describe()
	f.flush(s.cfg.Live)
	return f, f.err
}

func (f *openFile) noteError(err error) {
	if err != nil {
		f.err = err
		f.sink.fail(err)
	}
}

// flush passes all encoded records to the kernel. If sync is set, it also waits for the disk.
func (f *openFile) flush(sync bool) {
	f.encoder.Flush()
	if sync {
		f.noteError(f.file.Sync())
		f.sink.syncedAt = time.Now()
	} else {
		f.noteError(f.file.Flush())
	}
}

// maxMessageSpan is how many seconds of the meter's clock one message may cover.
const maxMessageSpan = 24 * 60 * 60

// beginBatch is called before the records of a batch are encoded.
func (f *openFile) beginBatch(p *meter.Progress) {
	// A message has the export time of its first record. After a gap in a capture, later flows would lie far beyond it.
	if int64(seconds(p.Now))-int64(f.encoder.OpenSince()) > maxMessageSpan {
		f.encoder.Flush()
	}
	f.encoder.Now = max(f.encoder.Now, seconds(p.Now)) // export times ascend (RFC 5655, 7.2)
	f.encoder.NameInterfaces()
}

// endBatch is called after the records of a batch are encoded. It syncs the file if sync is set, and brings the
// sink's progress and statistics up to date.
func (f *openFile) endBatch(p *meter.Progress, sync bool) {
	if sync {
		f.flush(true)
		if f.err == nil {
			written, _ := f.file.Flows()
			slog.Debug("synced", "file", f.file.Path(), "records", written.Records)
		}
		f.err = nil
	}
	f.sink.noteProgress(p)
	f.sink.statistics.update(p, f.sink.lostOnDisk())
}

// finish ends the file with a tail that accounts for the period up to end, and starts the next period there.
// After an error the file is as before, and can take more records.
func (f *openFile) finish(end int64, tail manifest.Tail) (*filewriter.Finished, error) {
	s := f.sink
	f.flush(true) // the tail may count only what is safe on disk
	s.statistics.update(&s.progress, s.lostOnDisk())
	written, _ := f.file.Flows()
	s.statistics.Records = s.report.Delivered.Records + written.Records
	atEnd := counters{stats: s.progress.Stats, lost: s.statistics.NotSent}
	tail.Records = written.Records
	tail.Period = s.period(&atEnd, end)
	wholePeriod := flowipfix.Window{Start: s.periodStart, End: end, Set: true}
	ending := flowipfix.Ending{
		Window:      cmp.Or(f.encoder.Window, wholePeriod), // a file without flows has no window of its own
		Nanoseconds: s.cfg.Records.Nanoseconds,
		FirstExport: f.firstExport,
		Tail:        tail,
	}
	f.encoder.Statistics(&s.statistics.Statistics)
	if err := flowipfix.EndFile(f.encoder.Writer, &ending); err != nil {
		return nil, err
	}
	done, err := f.file.Finish()
	if err != nil {
		return nil, err
	}
	f.retire()
	s.periodStart = end
	s.periodBase = atEnd
	s.floodTimes = flowipfix.Window{}
	return done, nil
}

// retire adds the records of a file that takes no more to the sink's report, and leaves the sink without an open file.
func (f *openFile) retire() {
	s := f.sink
	written, lost := f.file.Flows()
	s.report.Delivered.Add(written)
	s.report.Lost.Add(lost)
	s.report.Shortened += f.encoder.Shortened
	s.current = nil
}
