package sink

import (
	"fmt"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/meter"
	"flowprobe/internal/signing/cms"
)

// Single writes a whole run to one file, which is part of no chain.
type Single struct {
	disk
	file      *filewriter.File
	signer    func() *cms.Identity
	stamper   *archive.Stamper
	overwrite bool
}

// NewSingle creates the file.
func NewSingle(path string, o filewriter.Options, signer func() *cms.Identity, stamper *archive.Stamper, cfg FileConfig) (*Single, error) {
	if osfile.IsStream(path) && signer() != nil {
		return nil, fmt.Errorf("create %s: a stream has no place for a signature (add --no-sign)", path)
	}
	file, err := filewriter.Create(path, o)
	if err != nil {
		return nil, err
	}
	return &Single{disk: disk{cfg: cfg, report: Report{Name: path}}, file: file, signer: signer, stamper: stamper, overwrite: o.Overwrite}, nil
}

func (s *Single) open(now int64) (err error) {
	if s.session == nil {
		s.periodStart = now - now%meter.FlushInterval
		if s.session, err = s.begin(s.file, &s.cfg.Head, now); err != nil {
			s.session = nil
		}
	}
	return err
}

// Write implements meter.Sink. A full disk ends the run only if the input can
// be read again.
func (s *Single) Write(b *flow.Batch, p *meter.Progress) error {
	if blank(b, p) {
		return nil
	}
	if s.open(p.Now) != nil {
		s.report.Lost.Add(b.Total())
		s.noteProgress(p)
	} else {
		s.session.beginBatch(p)
		s.session.encoder.Encode(b)
		s.session.endBatch(p, s.isSyncDue())
	}
	if !s.cfg.Live || s.file.IsStream() {
		return s.report.Cause
	}
	return nil
}

// Close implements meter.Sink.
func (s *Single) Close(p *meter.Progress) error {
	s.noteProgress(p)
	if err := s.open(p.Now); err != nil {
		s.file.Discard()
		return err
	}
	done, err := s.session.finish(p.Now, manifest.Tail{})
	if err != nil {
		s.session.account()
		if part := s.file.Abandon(); !s.file.IsStream() && !s.file.Gone() {
			err = fmt.Errorf("%w (what was written is in %s)", err, part)
		}
		return err
	}
	if err = done.Seal(s.signer(), s.overwrite); err == nil {
		s.stamper.Add(done.Path, done.Digest[:])
	}
	return err
}

// Discard implements Sink.
func (s *Single) Discard() { s.file.Discard() }
