package sink

import (
	"fmt"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/meter"
	"flowprobe/internal/signing/cms"
)

// Single is a Sink that writes a whole run to one file, which is part of no chain.
type Single struct {
	fileSink
	file      *filewriter.File
	signer    func() *cms.Identity
	onSealed  func(path string, digest []byte)
	overwrite bool
}

// NewSingle creates the file under a temporary name, or opens the pipe or device at path. Close signs the file with
// the identity that signer then returns, unless that is nil, and calls onSealed, which may be nil.
func NewSingle(
	path string, o filewriter.Options, signer func() *cms.Identity, onSealed func(path string, digest []byte),
	cfg FileConfig,
) (*Single, error) {
	if osfile.IsStream(path) && signer() != nil {
		return nil, fmt.Errorf("create %s: a stream has no place for a signature (add --no-sign)", path)
	}
	o.MayStream = true
	file, err := filewriter.Create(path, o)
	if err != nil {
		return nil, err
	}
	return &Single{
		fileSink: fileSink{cfg: cfg, report: Report{Name: path}},
		file:     file, signer: signer, onSealed: onSealed, overwrite: o.Overwrite,
	}, nil
}

// ensureBegun writes the start of the file, unless that has been done. After an error it can be called again.
func (s *Single) ensureBegun(now int64) (err error) {
	if s.current == nil {
		s.periodStart = now - now%meter.FlushInterval
		if s.current, err = s.beginFile(s.file, &s.cfg.Head, now); err != nil {
			s.current = nil
		}
	}
	return err
}

// Write implements meter.Sink. A failed write ends the run only if the input can be read again, or the output is a
// pipe or a device. Otherwise the records count as lost, and the capture goes on.
func (s *Single) Write(b *flow.Batch, p *meter.Progress) error {
	if isBeforeClockStart(b, p) {
		return nil
	}
	if s.ensureBegun(p.Now) != nil {
		s.report.Lost.Add(b.Total())
		s.noteProgress(p)
	} else {
		s.current.beginBatch(p)
		s.current.encoder.Encode(b)
		s.current.endBatch(p, s.isSyncDue())
	}
	if !s.cfg.Live || s.file.IsStream() {
		return s.report.Cause
	}
	return nil
}

// Close implements meter.Sink. It finishes and signs the file, and gives it its name.
func (s *Single) Close(p *meter.Progress) error {
	s.noteProgress(p)
	if err := s.ensureBegun(p.Now); err != nil {
		s.file.Discard()
		return err
	}
	done, err := s.current.finish(p.Now, manifest.Tail{})
	if err != nil {
		s.current.retire()
		if part := s.file.Abandon(); !s.file.IsStream() && !s.file.Gone() {
			err = fmt.Errorf("%w (what was written is in %s)", err, part)
		}
		return err
	}
	if err = done.Seal(s.signer(), s.overwrite); err == nil && s.onSealed != nil {
		s.onSealed(done.Path, done.Digest[:])
	}
	return err
}

// Discard implements Sink.
func (s *Single) Discard() { s.file.Discard() }
