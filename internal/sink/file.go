package sink

import (
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/meter"
)

// File writes a whole run to one file.
type File struct {
	file    *filewriter.File
	encoder *flowipfix.Encoder
	begun   bool
	report  Report
}

// NewFile creates the file.
func NewFile(path string, options filewriter.Options, cfg flowipfix.Config) (*File, error) {
	file, err := filewriter.Create(path, options)
	if err != nil {
		return nil, err
	}
	s := &File{file: file, report: Report{Name: path}}
	s.encoder = flowipfix.NewEncoder(cfg, ipfix.MaxMessage, func(message []byte, flows flow.Tally) {
		s.report.Cause = file.Write(message)
		s.report.Delivered.Add(flows)
	})
	return s, nil
}

func (s *File) begin(now int64) {
	s.encoder.Now = seconds(now)
	if !s.begun {
		s.encoder.Describe()
		s.begun = true
	}
}

// Write implements meter.Sink.
func (s *File) Write(b *flow.Batch, p *meter.Progress) error {
	if len(b.Records) > 0 {
		s.begin(p.Now)
		s.encoder.NameInterfaces()
		s.encoder.Encode(b)
	}
	return s.report.Cause
}

// Close implements meter.Sink.
func (s *File) Close(p *meter.Progress) error {
	s.begin(p.Now)
	s.encoder.TimeWindow(p.Now)
	s.encoder.Flush()
	s.report.Lost = p.Overflow
	return s.file.Seal()
}

// Report implements Sink.
func (s *File) Report() Report { return s.report }

// Discard implements Sink.
func (s *File) Discard() { s.file.Discard() }
