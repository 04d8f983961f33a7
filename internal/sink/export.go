package sink

import (
	"time"

	"flowprobe/internal/exporter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/meter"
)

const (
	templateRefresh = 30 * time.Second
	maxDelay        = 250 * time.Millisecond
)

// Export sends records to a collector.
type Export struct {
	udp                *exporter.UDP
	encoder            *flowipfix.Encoder
	described, flushed time.Time
	report             Report
}

// NewExport prepares to send to the collector at url.
func NewExport(url string, cfg flowipfix.Config) (*Export, error) {
	udp, err := exporter.DialUDP(url)
	if err != nil {
		return nil, err
	}
	s := &Export{udp: udp, report: Report{Name: url}}
	s.encoder = flowipfix.NewEncoder(cfg, exporter.MaxDatagram, func(message []byte, flows flow.Tally) {
		if err := udp.Send(message); err != nil {
			s.report.Lost.Add(flows)
			s.report.Cause = err
		} else {
			s.report.Delivered.Add(flows)
		}
	})
	return s, nil
}

// Write implements meter.Sink.
func (s *Export) Write(b *flow.Batch, _ *meter.Progress) error {
	now := time.Now()
	s.encoder.Now = uint32(now.Unix())
	if now.Sub(s.described) >= templateRefresh {
		s.encoder.ForgetTemplates()
		s.encoder.Describe()
		s.described, s.flushed = now, now
	}
	s.encoder.NameInterfaces()
	s.encoder.Encode(b)
	if now.Sub(s.flushed) >= maxDelay {
		s.encoder.Flush()
		s.flushed = now
	}
	return nil
}

// Close implements meter.Sink.
func (s *Export) Close(p *meter.Progress) error {
	s.encoder.Flush()
	s.report.Lost.Add(p.Overflow)
	return s.udp.Close()
}

// Report implements Sink.
func (s *Export) Report() Report { return s.report }

// Discard implements Sink.
func (s *Export) Discard() { _ = s.udp.Close() }
