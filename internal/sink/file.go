package sink

import (
	"cmp"
	"log/slog"
	"time"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// FileConfig is what both kinds of file sink need.
type FileConfig struct {
	Records flowipfix.Config
	Head    manifest.Head
	Live    bool
	// SyncEvery is how often live records reach the disk.
	SyncEvery time.Duration
	// RetryEvery is how often a failing disk is asked for a new or sealed file.
	RetryEvery time.Duration
}

// disk is what outlasts a single file: the account of all records, and of the
// period that is not yet in a finished file.
type disk struct {
	cfg        FileConfig
	report     Report // of the files that are closed
	statistics statistics
	log        throttle.Log

	last        meter.Progress // as of the latest batch
	periodStart int64
	periodBase  meter.Progress   // at periodStart; Overflow stands for all losses
	floodTimes  flowipfix.Window // of the packets that were aggregated in that period
	session     *session         // the open file, or nil
	troubledAt  time.Time
	syncedAt    time.Time
}

func (d *disk) fail(err error) {
	if err != nil {
		d.report.Cause, d.troubledAt = err, time.Now()
		d.log.Warn("cannot write: records are being lost", throttle.Error(err))
	}
}

func (d *disk) noteProgress(p *meter.Progress) {
	if now, before := &p.Stats.Aggregated, &d.last.Stats.Aggregated; now.Packets != before.Packets {
		from := now.Began
		if from == before.Began { // the flood was under way at the batch before
			from = min(max(before.Latest, d.periodStart), now.Latest)
		}
		d.floodTimes.Add(from, now.Latest)
	}
	d.last = *p
}

// session is one file, a transport session of its own.
type session struct {
	*disk
	file        *filewriter.File
	encoder     *flowipfix.Encoder
	firstExport uint32
	err         error // the latest from the file
}

// begin writes what a file starts with.
func (d *disk) begin(file *filewriter.File, head *manifest.Head, now int64) (*session, error) {
	s := &session{disk: d, file: file, firstExport: seconds(now)}
	s.encoder = flowipfix.NewEncoder(d.cfg.Records, ipfix.MaxMessage, func(message []byte, flows flow.Tally) {
		d.statistics.sent(message, flows)
		s.note(file.Write(message, flows))
	})
	s.encoder.Now = s.firstExport
	if err := flowipfix.BeginFile(s.encoder.Writer, head); err != nil {
		return nil, err
	}
	s.encoder.Describe()
	s.flush(d.cfg.Live)
	return s, s.err
}

func (s *session) note(err error) {
	if err != nil {
		s.err = err
		s.fail(err)
	}
}

func (s *session) flush(sync bool) {
	s.encoder.Flush()
	if sync {
		s.note(s.file.Sync())
		s.syncedAt = time.Now()
	} else {
		s.note(s.file.Flush())
	}
}

// beginBatch is called before the records of a batch.
func (s *session) beginBatch(p *meter.Progress) {
	s.encoder.Now = max(s.encoder.Now, seconds(p.Now)) // export times ascend (RFC 5655, 7.2)
	s.encoder.NameInterfaces()
}

func (d *disk) isSyncDue() bool { return d.cfg.Live && time.Since(d.syncedAt) >= d.cfg.SyncEvery }

// endBatch is called after them.
func (s *session) endBatch(p *meter.Progress, sync bool) {
	if sync {
		s.flush(true)
		if s.err == nil {
			written, _ := s.file.Flows()
			slog.Debug("synced", "file", s.file.Path(), "records", written.Records)
		}
		s.err = nil
	}
	s.noteProgress(p)
	s.statistics.update(p, s.lost())
}

// lost returns the records that the disk has refused since the probe started.
func (d *disk) lost() flow.Tally {
	lost := d.report.Lost
	if d.session != nil {
		_, refused := d.session.file.Flows()
		lost.Add(refused)
	}
	return lost
}

// finish ends the file with the account of the period up to end. After an
// error the file is as before, and can take more records.
func (s *session) finish(end int64, tail manifest.Tail) (*filewriter.Finished, error) {
	s.flush(true) // the tail may count only what is safe
	s.statistics.update(&s.last, s.lost())
	written, _ := s.file.Flows()
	s.statistics.Records = s.report.Delivered.Records + written.Records
	closing := s.last
	closing.Overflow = s.statistics.NotSent
	tail.Records, tail.Period = written.Records, s.period(&closing, end)
	ending := flowipfix.Ending{
		Window:      cmp.Or(s.encoder.Window, flowipfix.Window{Start: s.periodStart, End: end, Set: true}),
		Nanoseconds: s.cfg.Records.Nanoseconds,
		FirstExport: s.firstExport,
		Tail:        tail,
	}
	s.encoder.Statistics(&s.statistics.Statistics)
	if err := flowipfix.EndFile(s.encoder.Writer, &ending); err != nil {
		return nil, err
	}
	done, err := s.file.Finish()
	if err != nil {
		return nil, err
	}
	s.account()
	s.periodStart, s.periodBase = end, closing
	s.floodTimes = flowipfix.Window{}
	return done, nil
}

// account adds a file that takes no more records to the report.
func (s *session) account() {
	written, lost := s.file.Flows()
	s.report.Delivered.Add(written)
	s.report.Lost.Add(lost)
	s.report.Shortened += s.encoder.Shortened
	s.session = nil
}

func (d *disk) period(p *meter.Progress, end int64) *manifest.Period {
	now, base, lost := &p.Stats, &d.periodBase.Stats, p.Overflow.Minus(d.periodBase.Overflow)
	period := &manifest.Period{
		Start: time.Unix(0, d.periodStart).UTC(), End: time.Unix(0, end).UTC(),
		Received: now.Received - base.Received, Fates: map[string]uint64{},
		KernelDrops: now.KernelDrops - base.KernelDrops, LinkGaps: now.LinkGaps - base.LinkGaps,
		LostRecords: lost.Records, LostPackets: lost.Packets, LostOctets: lost.Octets,
	}
	for fate := range packet.Fates {
		period.Fates[fate.Key()] = now.Fates[fate] - base.Fates[fate]
	}
	if d.cfg.Records.Metadata != 0 {
		period.MetadataGivenUp = map[string]uint64{}
		for cause := range app.Causes {
			period.MetadataGivenUp[cause.Key()] = now.Apps.GivenUp[cause] - base.Apps.GivenUp[cause]
		}
	}
	period.Aggregated = d.aggregated(&now.Aggregated, &base.Aggregated)
	if d.cfg.Live {
		period.NICUnread = now.NICDrops.Unread > base.NICDrops.Unread
		period.NICDrops = map[string]uint64{}
		for reason, n := range now.NICDrops.Since(base.NICDrops.Losses) {
			period.NICDrops[nic.Loss(reason).Key()] = n
		}
	}
	return period
}

// aggregated returns nil if nothing was aggregated in the period that began with base.
func (d *disk) aggregated(now, base *flood.Counts) *manifest.Aggregated {
	if now.Packets == base.Packets {
		return nil
	}
	a := &manifest.Aggregated{
		From: time.Unix(0, d.floodTimes.Start).UTC(), To: time.Unix(0, d.floodTimes.End).UTC(),
		Packets: now.Total() - base.Total(), Causes: map[string]uint64{},
	}
	for cause := range flood.Causes {
		a.Causes[cause.Key()] = now.Packets[cause] - base.Packets[cause]
	}
	return a
}

// WritesFiles implements meter.Store.
func (*disk) WritesFiles() bool { return true }

// Report implements Sink.
func (d *disk) Report() Report {
	r := d.report
	r.Lost = d.lost()
	r.Lost.Add(d.last.Overflow)
	r.Failing = time.Since(d.troubledAt) < 2*d.cfg.SyncEvery+time.Second
	if d.session != nil {
		r.Delivered.Add(d.session.file.Synced())
	}
	return r
}

// blank reports whether a batch is from before the meter's clock was set.
func blank(b *flow.Batch, p *meter.Progress) bool { return p.Now == 0 && len(b.Records) == 0 }
