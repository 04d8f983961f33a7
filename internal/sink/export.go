package sink

import (
	"time"

	"flowprobe/internal/exporter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/meter"
)

const (
	// maxDelay is how long a partly filled message waits.
	maxDelay = 200 * time.Millisecond
	// statisticsEvery is how often the collector is sent the statistics.
	statisticsEvery = 30 * time.Second
	// messageRoom is kept free in a message for one more record and its template.
	messageRoom = 2 << 10
)

// Share selects part number Index, counted from 0, when the flows are divided by their hash into Of parts.
// Both directions of a flow are in the same part. The zero value selects all flows.
type Share struct{ Index, Of uint64 }

// Export is a Sink that sends records to a collector.
type Export struct {
	exporter *exporter.Exporter
	encoder  *flowipfix.Encoder
	target   *exporter.Target
	share    Share
	live     bool

	statistics       statistics
	overflow         flow.Tally // the records for which the sink's queue had no room
	flushedAt        time.Time
	statisticsSentAt time.Time
}

// NewExport starts to connect to a collector. live says that the records come from a live capture, so that Close
// waits only a moment for the collector if a spool can keep them.
func NewExport(
	target *exporter.Target, cfg exporter.Config, records flowipfix.Config, share Share, live bool,
) (*Export, error) {
	e, err := exporter.New(target, cfg)
	if err != nil {
		return nil, err
	}
	s := &Export{exporter: e, target: target, share: share, live: live}
	// Each message holds the templates and options records that its flows need, since it may be spooled or resent.
	s.encoder = flowipfix.NewEncoder(records, ipfix.MaxMessage, e.Send)
	s.encoder.RepeatTemplates = true
	return s, nil
}

// Selection implements meter.Selective.
func (s *Export) Selection() meter.Selection {
	if s.share.Of <= 1 {
		return meter.Selection{}
	}
	return meter.Selection{Wanted: func(r *flow.Record) bool { return r.Hash()>>32%s.share.Of == s.share.Index }}
}

// WritesFiles implements meter.Store.
func (*Export) WritesFiles() bool { return false }

// Write implements meter.Sink. It never fails: records that cannot be sent are counted in the Report.
func (s *Export) Write(b *flow.Batch, p *meter.Progress) error {
	now := time.Now()
	s.overflow = p.Overflow
	s.exporter.Urgent.Store(!p.Waits)
	s.encoder.Now = uint32(now.Unix())
	s.statistics.update(p, s.exporter.Status().Lost)
	if now.Sub(s.statisticsSentAt) >= statisticsEvery {
		s.sendStatistics()
	}
	for i := range b.Records {
		room := messageRoom
		if b.Records[i].MetadataAt != 0 {
			room += flow.MaxMetadata
		}
		if s.encoder.Len() > ipfix.MaxMessage-room {
			s.encoder.Flush()
		}
		if s.encoder.Len() == 0 {
			s.encoder.Describe()
		}
		s.encoder.EncodeRecord(b, &b.Records[i])
	}
	if now.Sub(s.flushedAt) >= maxDelay {
		s.encoder.Flush()
		s.exporter.SpoolOverdue()
		s.flushedAt = now
	}
	return nil
}

// sendStatistics sends the statistics in a message of their own.
func (s *Export) sendStatistics() {
	status := s.exporter.Status()
	s.statistics.Messages = status.Messages
	s.statistics.Octets = status.Octets
	s.statistics.Records = status.Delivered.Records
	s.encoder.Flush()
	s.encoder.Describe()
	s.encoder.Statistics(&s.statistics.Statistics)
	s.encoder.Flush()
	s.statisticsSentAt = time.Now()
}

// Close implements meter.Sink. It waits for the collector to take the remaining records, and if it does, sends
// the final statistics. It never fails.
func (s *Export) Close(p *meter.Progress) error {
	s.exporter.Urgent.Store(false)
	s.encoder.Flush()
	s.overflow = p.Overflow
	if s.exporter.Drain(s.live) {
		s.statistics.update(p, s.exporter.Status().Lost)
		s.sendStatistics()
		s.exporter.Drain(s.live)
	}
	s.exporter.Close()
	return nil
}

// Report implements Sink.
func (s *Export) Report() Report {
	r := ReportOf(s.target, s.exporter.Status())
	r.Lost.Add(s.overflow)
	r.Overflow = s.overflow.Records
	r.Shortened += s.encoder.Shortened
	return r
}

// ReportOf returns the Report for the status of an exporter to t.
func ReportOf(t *exporter.Target, s exporter.Status) Report {
	return Report{
		Name:      t.String(),
		Delivered: s.Delivered, Lost: s.Lost, Waiting: s.Waiting, Unconfirmed: s.Unconfirmed,
		Resent: s.Resent, Shortened: s.Shortened,
		Cause: s.Cause, Failing: s.Failing(), Bottleneck: t.Bottleneck(&s),
	}
}

// Discard implements Sink.
func (s *Export) Discard() { s.exporter.Close() }
