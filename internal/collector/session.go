package collector

import (
	"fmt"
	"log/slog"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/netflow"
	"flowprobe/internal/ipfix/view"
)

// tick is how often time is looked at.
const tick = 100 * time.Millisecond

// session is one transport session. Its goroutine owns it.
type session struct {
	*Collector
	peer       *manifest.Session
	decoder    ipfix.Session
	translator netflow.Translator
	viewer     view.Viewer
	options    view.Options
	domains    map[uint32]*domain
	file       *file  // nil until there is something to store
	unstated   uint64 // lost records that no file has stated

	// Of the current message:
	exportTime uint32
	records    uint32
	flows      flow.Tally
	released   uint32            // of the records, those of earlier messages
	claims     map[uint16]uint32 // records about the exporter's own file, by template
	late       []ipfix.HeldSet   // that it has the templates for, and that came before this file
}

// domain follows the sequence numbers of an observation domain.
type domain struct {
	expected uint32 // from the exporter: of records, or in NetFlow v9 of packets
	sure     bool   // the last message's records could all be counted
	// added is how many records we have put into the file, by which its sequence
	// numbers are ahead of the exporter's. next is the exporter's next.
	added, next uint32
	ownID       uint16 // our template ids count down from here
}

// store writes a session's messages until inbox is closed.
func (c *Collector) store(peer *manifest.Session, inbox <-chan []byte) {
	s := &session{Collector: c, peer: peer, domains: map[uint32]*domain{}, claims: map[uint16]uint32{}}
	s.decoder = ipfix.Session{Frugal: true, OnRecord: s.note, OnProblem: func(err error) {
		c.contentLog.Warn("a part of a message cannot be decoded, and is stored as it is", s.from(), throttle.Error(err))
	}}
	s.decoder.OnRelease = s.release
	s.options = view.Options{Pool: &c.optionsRoom, OnLimit: func(err error) {
		c.Stats.OptionsCut.Add(1)
		slog.Warn("an exporter's options are past the limit", s.from(), "error", err)
	}}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case now := <-ticker.C:
			s.rotateAndSync(now)
		case message, open := <-inbox:
			if !open {
				s.end()
				return
			}
			if peer.Transport == "udp" {
				c.queued.Add(-int64(len(message)))
			}
			s.receive(message)
		}
	}
}

func (s *session) from() slog.Attr { return slog.String("from", s.peer.Exporter.String()) }

func (s *session) receive(message []byte) {
	isNetFlow := s.peer.Version != ipfix.Version
	h, _ := ipfix.ParseHeader(message) // it is checked
	id, sequence, next := h.Domain, h.Sequence, uint32(0)
	s.exportTime = h.ExportTime
	if isNetFlow {
		id, sequence, next = netflow.Numbering(message)
		s.exportTime = h.Sequence // which is where NetFlow has it
	}
	d := s.domains[id]
	if d == nil {
		if len(s.domains) == netflow.MaxDomains {
			s.reject(OverLimit, s.peer.Exporter, fmt.Errorf("the exporter has more than %d observation domains", netflow.MaxDomains))
			return
		} else if len(s.domains) == 0 {
			s.Stats.Sessions.Add(1)
		}
		d = &domain{ownID: 0xfff0}
		s.domains[id] = d
	}
	s.Stats.Messages.Add(1)
	s.rotateAndSync(time.Now())
	s.open()
	if d.sure && sequence != d.expected {
		s.noteGap(id, int32(sequence-d.expected))
	}
	if !isNetFlow {
		d.sure = s.relay(message)
		d.expected = sequence + s.records - s.released
		return
	}
	d.sure, d.expected = true, next
	if err := s.translator.Translate(message, func(m []byte) { s.relay(m) }); err != nil {
		s.reject(Garbage, s.peer.Exporter, err)
	}
}

// noteGap counts a jump in the sequence. Only one forward says what is missing.
func (s *session) noteGap(domain uint32, jump int32) {
	s.Stats.Gaps.Add(1)
	s.Stats.Missing.Add(uint64(max(jump, 0)))
	s.gapLog.Warn("the sequence numbers have a gap", s.from(), slog.Uint64("domain", uint64(domain)), slog.Int("jump", int(jump)))
	if s.file != nil {
		gap := s.file.gaps[domain]
		s.file.gaps[domain] = manifest.Gaps{Count: gap.Count + 1, Missing: gap.Missing + uint64(max(jump, 0))}
	}
}

func (s *session) note(r *ipfix.Record) {
	s.records++
	seen := s.viewer.View(r)
	if r.Template.IsOptions() {
		if !view.AboutItsFile(r) {
			s.options.Remember(r)
		} else if r.Template.Fields[0].ID == ipfix.SessionScope {
			s.claims[r.Template.ID]++
		}
		return
	}
	s.flows.Records++
	s.Stats.Received.Add(1)
	if s.file != nil {
		s.file.window.Cover(seen)
		s.file.timeless = s.file.timeless || seen.Start.IsZero()
	}
}
