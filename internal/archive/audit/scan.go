package audit

import (
	"cmp"
	"errors"
	"io"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
)

// scanned is what a file says about itself, before its signature is checked.
type scanned struct {
	filereader.Reader
	damage     *filereader.Damage // the first that made the reader skip bytes
	lastExport uint32             // the latest export time, in seconds since 1970
	lastFlow   time.Time          // the latest end of a time window

	skipped           int64 // bytes, by all damage
	goesOnAfterDamage bool  // a whole message follows the first damage
	isNotIPFIX        bool
	flows             Vouched // only if they were counted
}

// scan reads in to its end, decoding only options records unless it is to count the flows. Content
// that is not IPFIX is no error, since any file can be signed. The count includes the whole
// records of a message that is cut off, as the reading commands do.
func scan(in io.Reader, countFlows bool) (*scanned, error) {
	s := &scanned{Reader: filereader.Reader{OptionsOnly: !countFlows, WholeOnly: !countFlows}}
	s.OnDamage = func(d *filereader.Damage) {
		if s.damage == nil && (d.Skipped > 0 || errors.Is(d, filereader.ErrCut)) {
			s.damage = d
		}
		s.skipped += d.Skipped
	}
	s.OnMessage = func(message []byte) {
		exportTime := uint32(ipfix.Unsigned(message[4:8]))
		s.lastExport = max(s.lastExport, exportTime)
		s.goesOnAfterDamage = s.damage != nil
	}
	var viewer view.Viewer
	s.OnRecord = func(r *ipfix.Record) {
		if countFlows {
			s.count(r, viewer.View(r))
		}
		if _, end, ok := filereader.WindowOf(r); ok {
			s.lastFlow = later(s.lastFlow, end)
		}
	}
	err := s.Read(in)
	if errors.Is(err, filereader.ErrNotIPFIX) {
		s.isNotIPFIX = true
		_, err = io.Copy(io.Discard, in) // the digests need the rest
	}
	return s, err
}

// isCutShort reports whether the file ends in the middle of a message, or has a head and no tail.
func (s *scanned) isCutShort() bool {
	if s.damage != nil {
		return errors.Is(s.damage, filereader.ErrCut)
	}
	return s.Head != nil && s.Tail == nil
}

// chain returns the place that the file claims, or nil.
func (s *scanned) chain() *manifest.Chain {
	switch {
	case s.Head == nil:
		return nil
	case s.Head.ChainInTail && s.Tail != nil:
		return s.Tail.Chain
	}
	return s.Head.Chain
}

// count adds a record, whose view is v, to s.flows if it is a flow's.
func (s *scanned) count(r *ipfix.Record, v *view.Flow) {
	if r.Template.IsOptions() {
		return
	}
	s.flows.Records++
	if !v.Start.IsZero() {
		s.flows.Start = earlier(cmp.Or(s.flows.Start, v.Start), v.Start)
		s.flows.End = later(s.flows.End, v.End)
	}
}
